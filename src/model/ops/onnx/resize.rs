//! Resizing, sampling on grids, cropping, and trading channels for pixels.

use super::super::resize::MAX_LEN;
use super::value::keywords;
use crate::Tensor;
use crate::order::Order as _;
use crate::tensor::resample::{Filter, Resampling};
use crate::tensor::{GridOptions, GridPadding, Interpolation, ensure};

keywords!(Mode { Nearest = "nearest", Linear = "linear", Cubic = "cubic", Bilinear = "bilinear", Bicubic = "bicubic" });
keywords!(Rounding { HalfDown = "round_prefer_floor", HalfUp = "round_prefer_ceil", Floor = "floor", Ceil = "ceil" });
keywords!(Aspect { Stretch = "stretch", NotLarger = "not_larger", NotSmaller = "not_smaller" });
keywords!(Transform {
    HalfPixel = "half_pixel", Symmetric = "half_pixel_symmetric", PyTorch = "pytorch_half_pixel",
    Corners = "align_corners", Asymmetric = "asymmetric", Centres = "tf_half_pixel_for_nn", Crop = "tf_crop_and_resize"
});
keywords!(Outside { Zeros = "zeros", Border = "border", Reflection = "reflection" });
keywords!(Order { DepthFirst = "DCR", ChannelsFirst = "CRD" });

ops! {
    "onnx.Resize" (
        a: Tensor, b: Option<Vec<f32>>, c: Option<Vec<f32>>, d: Option<Vec<usize>>, axes: Option<Vec<isize>>,
        mode: Mode = Mode::Nearest, nearest_mode: Rounding = Rounding::HalfDown, cubic_coeff_a: f64 = -0.75,
        coordinate_transformation_mode: Transform = Transform::HalfPixel, antialias: bool = false,
        exclude_outside: bool = false, extrapolation_value: f32 = 0.0,
        keep_aspect_ratio_policy: Aspect = Aspect::Stretch
    ) => {
        let transform = coordinate_transformation_mode;
        let axes = distinct_axes(&a, axes);
        let lens: Vec<usize> = axes.iter().map(|&axis| a.shape()[axis]).collect();
        let scalings = scalings(&lens, &c.unwrap_or_default(), &d.unwrap_or_default(), keep_aspect_ratio_policy);
        let (region, crops) = (b.unwrap_or_default(), matches!(transform, Transform::Crop));
        ensure!(!crops || region.len() == 2 * axes.len(), "its roi must have a start and an end for each axis");
        let (mut tables, mut beyond) = (Vec::new(), Vec::new());
        for (at, (&axis, scaling)) in axes.iter().zip(scalings).enumerate() {
            let ends = if crops { [region[at], region[axes.len() + at]].map(f64::from) } else { [0.0, 1.0] };
            let Scaling { len, outputs, ratio: [to, from] } = scaling;
            if outputs == len && to == from && ends == [0.0, 1.0] {
                continue;
            }
            ensure!(len.min(outputs) > 0, "it cannot resize {len} entries to {outputs}");
            ensure!(len.max(outputs) <= MAX_LEN, "it resizes {len} entries to {outputs}, and the limit is {MAX_LEN}");
            ensure!(ends.iter().all(|end| end.is_finite()), "its roi must be finite, not {region:?}");
            let positions = (0..outputs).map(|output| scaling.position(output as f64, &transform, ends));
            if crops {
                let outside = positions.clone().map(|at| at < 0.0 || at > (len - 1) as f64).collect();
                beyond.push(Tensor::from_vec(outside, &[vec![outputs], vec![1; a.rank() - 1 - axis]].concat()));
            }
            let stretch = if antialias { from / to } else { 1.0 };
            let filtered = |filter| Resampling::filter(len, positions.clone(), filter, stretch, exclude_outside);
            tables.push((axis, match mode {
                Mode::Nearest => Resampling::pick(len, positions.clone().map(|at| nearest_mode.round(at))),
                Mode::Linear | Mode::Bilinear => filtered(Filter::Linear),
                Mode::Cubic | Mode::Bicubic => filtered(Filter::Cubic(cubic_coeff_a)),
            }));
        }
        ensure!(a.rank() <= 8, "it resizes tensors of at most 8 axes, not the shape {:?}", a.shape());
        tables.order_by_key(|(axis, _)| *axis);
        beyond.iter().fold(a.resample(&tables), |y, outside| y.masked_fill(outside, extrapolation_value))
    };

    "onnx.GridSample" (
        a: Tensor, b: Tensor, mode: Mode = Mode::Linear, padding_mode: Outside = Outside::Zeros,
        align_corners: bool = false
    ) => {
        let mode = match mode {
            Mode::Nearest => Interpolation::Nearest,
            Mode::Linear | Mode::Bilinear => Interpolation::Linear,
            Mode::Cubic | Mode::Bicubic => Interpolation::Cubic,
        };
        let padding = match padding_mode {
            Outside::Zeros => GridPadding::Zeros,
            Outside::Border => GridPadding::Border,
            Outside::Reflection => GridPadding::Reflection,
        };
        a.grid_sample(&b, GridOptions::new().mode(mode).padding(padding).align_corners(align_corners))
    };
    "onnx.AffineGrid" (a: Tensor, b: Vec<usize>, align_corners: bool = false) => a.affine_grid(&b, align_corners);

    "onnx.CenterCropPad" (a: Tensor, b: Vec<usize>, axes: Option<Vec<isize>>) => {
        let axes = distinct_axes(&a, axes);
        ensure!(axes.len() == b.len(), "the lengths {b:?} do not fit the axes {axes:?}");
        let mut amounts = vec![0; 2 * a.rank()];
        for (&axis, &len) in axes.iter().zip(&b) {
            let (change, at) = (len as isize - a.shape()[axis] as isize, 2 * (a.rank() - 1 - axis));
            (amounts[at], amounts[at + 1]) = (change / 2, change - change / 2);
        }
        a.pad(&amounts, 0.0)
    };
    "onnx.DepthToSpace" (a: Tensor, blocksize: usize, mode: Order = Order::DepthFirst) => match mode {
        Order::ChannelsFirst => a.pixel_shuffle(blocksize),
        Order::DepthFirst => regrouped(&a, [block(blocksize), -1]).pixel_shuffle(blocksize),
    };
    "onnx.SpaceToDepth" (a: Tensor, blocksize: usize, mode: Order = Order::DepthFirst) => match mode {
        Order::ChannelsFirst => a.pixel_unshuffle(blocksize),
        Order::DepthFirst => regrouped(&a.pixel_unshuffle(blocksize), [-1, block(blocksize)]),
    };
}

fn block(side: usize) -> isize {
    (side as isize).saturating_mul(side as isize)
}

/// Transposes the channels, taken as a matrix of this shape.
fn regrouped(x: &Tensor, matrix: [isize; 2]) -> Tensor {
    x.unflatten(1, &matrix).transpose(1, 2).flatten(1, 2)
}

/// The listed axes, or else all.
fn distinct_axes(x: &Tensor, listed: Option<Vec<isize>>) -> Vec<usize> {
    let Some(listed) = listed else { return (0..x.rank()).collect() };
    let axes: Vec<usize> = listed.iter().map(|&axis| x.axis("resize", axis)).collect();
    ensure!(axes.iter().enumerate().all(|(at, axis)| !axes[..at].contains(axis)), "its axes {listed:?} repeat");
    axes
}

impl Rounding {
    fn round(&self, position: f64) -> i64 {
        (match self {
            Self::HalfDown => (position - 0.5).ceil(),
            Self::HalfUp => (position + 0.5).floor(),
            Self::Floor => position.floor(),
            Self::Ceil => position.ceil(),
        }) as i64
    }
}

/// How one axis changes.
#[derive(Clone, Copy)]
struct Scaling {
    len: usize,
    outputs: usize,
    /// The scale as a fraction, so that a position halfway between two entries is exactly there.
    ratio: [f64; 2],
}

fn scalings(lens: &[usize], scales: &[f32], sizes: &[usize], aspect: Aspect) -> Vec<Scaling> {
    let one_given = scales.len().min(sizes.len()) == 0 && scales.len().max(sizes.len()) == lens.len();
    ensure!(one_given, "it needs either scales or sizes for the lengths {lens:?}, and has {scales:?} and {sizes:?}");
    ensure!(scales.iter().all(|&scale| scale > 0.0), "its scales must be positive, not {scales:?}");
    let exact = |len: usize, outputs: usize| Scaling { len, outputs, ratio: [outputs as f64, len as f64] };
    if sizes.is_empty() {
        // A scale is stored in f32, where it stands for any ratio of lengths that rounds to it.
        let scaled = |(&len, &scale): (&usize, &f32)| match (len as f64 * f64::from(scale)).round() {
            whole if (whole / len as f64) as f32 == scale || len == 0 => exact(len, whole as usize),
            _ => Scaling { len, outputs: (len as f64 * f64::from(scale)) as usize, ratio: [scale.into(), 1.0] },
        };
        return lens.iter().zip(scales).map(scaled).collect();
    }
    let stretched = lens.iter().zip(sizes).map(|(&len, &outputs)| exact(len, outputs));
    let by_scale = |a: &Scaling, b: &Scaling| (a.ratio[0] * b.ratio[1]).total_cmp(&(b.ratio[0] * a.ratio[1]));
    let common = match aspect {
        Aspect::Stretch => None,
        Aspect::NotLarger => stretched.clone().min_by(by_scale),
        Aspect::NotSmaller => stretched.clone().max_by(by_scale),
    };
    let Some(Scaling { ratio, .. }) = common else { return stretched.collect() };
    let scaled = |&len: &usize| Scaling { len, outputs: (len as f64 * ratio[0] / ratio[1]).round() as usize, ratio };
    lens.iter().map(scaled).collect()
}

impl Scaling {
    /// Where an output lies in the input. A crop's `start` and `end` are fractions of the axis.
    fn position(&self, output: f64, transform: &Transform, [start, end]: [f64; 2]) -> f64 {
        let (len, outputs, single) = (self.len as f64, self.outputs as f64, self.outputs == 1);
        let back = |distance: f64| distance * self.ratio[1] / self.ratio[0];
        match transform {
            Transform::PyTorch | Transform::Corners if single => 0.0,
            Transform::Crop if single => (start + end) * (len - 1.0) / 2.0,
            Transform::HalfPixel | Transform::PyTorch => back(output + 0.5) - 0.5,
            Transform::Symmetric => (len - back(outputs)) / 2.0 + back(output + 0.5) - 0.5,
            Transform::Corners | Transform::Crop => {
                start * (len - 1.0) + output * (end - start) * (len - 1.0) / (outputs - 1.0)
            }
            Transform::Asymmetric => back(output),
            Transform::Centres => back(output + 0.5),
        }
    }
}
