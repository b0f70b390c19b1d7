//! Products, convolution, the common norms, softmax and dropout.

use super::super::products::scaled;
use super::super::window::convolve;
use super::norms::log_probabilities;
use super::value::{Value, keywords};
use crate::Tensor;
use crate::error::bail;
use crate::tensor::{ConvOptions, Depth, ensure};

keywords!(AutoPad { Given = "NOTSET", Valid = "VALID", Upper = "SAME_UPPER", Lower = "SAME_LOWER" });

pub type Sizes = Option<Vec<usize>>;

ops! {
    "onnx.MatMul" (a: Tensor, b: Tensor) => a.matmul(&b);
    "onnx.Gemm" (
        a: Tensor, b: Tensor, c: Option<Tensor>, alpha: f32 = 1.0, beta: f32 = 1.0, transa: bool = false,
        transb: bool = false
    ) => {
        ensure!(b.rank() == 2, "its second input must be a matrix, not of shape {:?}", b.shape());
        let product = scaled(if transa { a.t() } else { a }.matmul(&if transb { b.t() } else { b }), alpha);
        c.filter(|_| beta != 0.0).map_or(product.clone(), |c| product + scaled(c, beta))
    };
    "onnx.Conv" (
        a: Tensor, b: Tensor, c: Option<Tensor>, auto_pad: AutoPad = AutoPad::Given, dilations: Sizes,
        group: usize = 1, kernel_shape: Sizes, pads: Sizes, strides: Sizes
    ) => {
        if !(3..=5).contains(&b.rank()) {
            bail!(Unsupported, "drupe convolves in 1 to 3 dimensions, and the weight has shape {:?}", b.shape());
        }
        ensure!(a.rank() == b.rank(), "an input of shape {:?} does not fit a weight of {:?}", a.shape(), b.shape());
        ensure!(kernel_shape.is_none_or(|kernel| kernel == b.shape()[2..]), "kernel_shape is not the weight's");
        let slides = slides(&a.shape()[2..], &b.shape()[2..], &auto_pad, [strides, dilations, pads]);
        let plane = [slides[slides.len().saturating_sub(2)], slides[slides.len() - 1]];
        let options = ConvOptions::new()
            .stride(plane.map(|slide| slide.stride))
            .dilation(plane.map(|slide| slide.dilation))
            .uneven_padding(plane.map(|slide| slide.padding[0]), plane.map(|slide| slide.padding[1]))
            .groups(group);
        match slides[..] {
            [depth, _, _] => a.conv3d(&b, c.as_ref(), options, depth, false),
            _ => convolve(&a, &b, c, options, false),
        }
    };
    "onnx.GlobalAveragePool" (a: Tensor) => match a.rank() {
        4 => a.adaptive_avg_pool2d(1),
        rank => a.mean_keepdim(Vec::from_iter(2..rank as isize)),
    };

    // Only a node in train mode has this name. It gives the new statistics, and stores nothing.
    "onnx.BatchNormalization" (
        a: Tensor, b: Tensor, c: Tensor, d: Tensor, e: Tensor, epsilon: f32 = 1e-5, momentum: f32 = 0.9
    ) [3] => {
        let output = a.batch_norm(Some(&b), Some(&c), None, epsilon);
        let axes: Vec<isize> = (0..a.rank() as isize).filter(|&axis| axis != 1).collect();
        let (mean, variance) = (a.mean(axes.clone()), a.var_with(axes, 0.0, false));
        vec![output, mean.lerp(&d, momentum), variance.lerp(&e, momentum)]
    };
    "onnx.LayerNormalization" (
        a: Tensor, b: Tensor, c: Option<Tensor>, axis: isize = -1, epsilon: f32 = 1e-5, _stash_type: Value
    ) [3] => {
        let (shape, axes) = (&a.shape()[a.axis("LayerNormalization", axis)..], onwards(&a, axis));
        let output = if b.shape() == shape && c.as_ref().is_none_or(|c| c.shape() == shape) {
            a.layer_norm(shape, Some(&b), c.as_ref(), epsilon)
        } else {
            c.into_iter().fold(a.layer_norm(shape, None, None, epsilon) * b, |scaled, c| scaled + c)
        };
        vec![output, a.mean_keepdim(axes.clone()), (a.var_with(axes, 0.0, true) + epsilon).rsqrt()]
    };
    "onnx.Softmax" (a: Tensor, axis: Option<isize>, opset: i64) => a.softmax(softmax_axes(&a, axis, opset));
    "onnx.LogSoftmax" (a: Tensor, axis: Option<isize>, opset: i64) =>
        log_probabilities(&a, softmax_axes(&a, axis, opset));

    // It follows the model's mode, whatever the node's own flag `c` says.
    "onnx.Dropout" (
        a: Tensor, b: Option<f32>, _c: Value, ratio: f32 = 0.5, _seed: Value, outputs: usize,
        training_mode: bool = false
    ) [2] => match outputs {
        1 => vec![a.dropout(b.unwrap_or(ratio), training_mode)],
        _ => {
            let factors = a.ones_like().dropout(b.unwrap_or(ratio), training_mode);
            vec![a * &factors, factors.ne(0)]
        }
    };
}

/// How a kernel slides along each axis of an input, from the attributes `strides`, `dilations` and `pads`.
pub fn slides(lens: &[usize], kernel: &[usize], auto_pad: &AutoPad, settings: [Sizes; 3]) -> Vec<Depth> {
    let (count, [strides, dilations, pads]) = (lens.len(), settings);
    let [strides, dilations] = [strides, dilations].map(|given| given.unwrap_or(vec![1; count]));
    let pads = pads.unwrap_or(vec![0; 2 * count]);
    ensure!(
        [strides.len(), dilations.len(), pads.len()] == [count, count, 2 * count] && !strides.contains(&0),
        "the strides {strides:?}, dilations {dilations:?} and pads {pads:?} do not fit {count} dimensions"
    );
    let slide = |axis: usize| {
        let (len, stride, dilation) = (lens[axis], strides[axis], dilations[axis]);
        let reach = len.div_ceil(stride).saturating_sub(1) * stride + kernel[axis].saturating_sub(1) * dilation + 1;
        let total = reach.saturating_sub(len);
        let padding = match auto_pad {
            AutoPad::Given => [pads[axis], pads[count + axis]],
            AutoPad::Valid => [0; 2],
            AutoPad::Upper => [total / 2, total - total / 2],
            AutoPad::Lower => [total - total / 2, total / 2],
        };
        Depth { stride, padding, dilation, output_padding: 0 }
    };
    (0..count).map(slide).collect()
}

/// An axis and all after it.
fn onwards(x: &Tensor, axis: isize) -> Vec<isize> {
    (x.axis("axis", axis) as isize..x.rank() as isize).collect()
}

fn softmax_axes(x: &Tensor, axis: Option<isize>, opset: i64) -> Vec<isize> {
    if opset < 13 { onwards(x, axis.unwrap_or(1)) } else { vec![axis.unwrap_or(-1)] }
}
