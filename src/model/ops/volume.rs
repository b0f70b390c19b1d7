//! Convolution and pooling in three dimensions, the positions of maxima, and windows as columns.

use super::value::{FromValue, Off, Pair, Value, keywords};
use super::window::{ONE, ZERO, conv, convolve, pool};
use crate::Tensor;
use crate::tensor::{Depth, GridOptions, GridPadding, Interpolation, PoolOptions, adaptive_spans, ensure};

keywords!(Padding { Valid = "valid", Same = "same" });

/// A depth, and a height and width. It is given as a list of three, or as one number for all.
#[derive(Clone, Copy)]
struct Triple(usize, Pair);

impl FromValue for Triple {
    fn from_value(value: &Value) -> Option<Self> {
        match Vec::<usize>::from_value(value)?[..] {
            [all] => Some(Self(all, Pair([all; 2]))),
            [depth, height, width] => Some(Self(depth, Pair([height, width]))),
            _ => None,
        }
    }
}

const ZEROS: Triple = Triple(0, ZERO);
const ONES: Triple = Triple(1, ONE);

ops! {
    "conv3d" | "convolution" (
        input: Tensor, weight: Tensor, bias: Option<Tensor>, stride: Triple = ONES, padding: Triple = ZEROS,
        dilation: Triple = ONES, groups: usize = 1, _transposed: Off, _output_padding: Off
    ) => conv3d(&input, &weight, bias, [stride, padding, dilation, ZEROS], groups, false);
    "conv_transpose3d" | "convolution" (
        input: Tensor, weight: Tensor, bias: Option<Tensor>, stride: Triple = ONES, padding: Triple = ZEROS,
        dilation: Triple = ONES, groups: usize = 1, transposed: bool = true, output_padding: Triple = ZEROS
    ) => conv3d(&input, &weight, bias, [stride, padding, dilation, output_padding], groups, transposed);
    "conv3d" (
        input: Tensor, weight: Tensor, bias: Option<Tensor>, stride: Triple = ONES, padding: Padding,
        dilation: Triple = ONES, groups: usize = 1
    ) => {
        let options = conv(stride.1, dilation.1, groups);
        let (options, total) = match padding {
            Padding::Valid => (options, 0),
            Padding::Same => (options.same_padding(), weight.size(2).saturating_sub(1) * dilation.0),
        };
        let depth = Depth { padding: [total / 2, total - total / 2], ..slide(stride.0, 0, dilation.0) };
        input.conv3d(&weight, bias.as_ref(), options, depth, false)
    };
    "_convolution" (
        input: Tensor, weight: Tensor, bias: Option<Tensor>, stride: Pair, padding: Pair, dilation: Pair,
        transposed: bool, output_padding: Pair, groups: usize, _benchmark: Value, _deterministic: Value,
        _allow_tf32: Value
    ) => {
        let options = conv(stride, dilation, groups).padding(padding.0).output_padding(output_padding.0);
        convolve(&input, &weight, bias, options, transposed)
    };

    "max_pool1d_with_indices" (
        this: Tensor, kernel_size: Pair, stride: Option<Pair>, padding: Pair = ZERO, dilation: Pair = ONE,
        ceil_mode: bool = false
    ) [2] => {
        let options = pool(kernel_size, stride, padding, None).dilation(dilation.0).ceil_mode(ceil_mode);
        (this.max_pool1d(options), line_indices(&this, options))
    };
    "max_pool2d_with_indices" (
        this: Tensor, kernel_size: Pair, stride: Option<Pair>, padding: Pair = ZERO, dilation: Pair = ONE,
        ceil_mode: bool = false
    ) [2] => {
        let options = pool(kernel_size, stride, padding, None).dilation(dilation.0).ceil_mode(ceil_mode);
        (this.max_pool2d(options), this.max_pool2d_indices(options))
    };
    "max_pool3d" | "max_pool3d_with_indices" (
        this: Tensor, kernel_size: Triple, stride: Option<Triple>, padding: Triple = ZEROS, dilation: Triple = ONES,
        ceil_mode: bool = false
    ) [2] => {
        let [flat, deep] = pools(kernel_size, stride, padding).map(|options| options.ceil_mode(ceil_mode));
        let (flat, deep) = (flat.dilation(dilation.1.0), deep.dilation(dilation.0));
        let planes = this.separable(|x| x.max_pool2d(flat), |x| line_indices(x, deep));
        let within = this.separable(|x| x.max_pool2d_indices(flat), Tensor::clone).gather(-3, &planes);
        let largest = this.separable(|x| x.max_pool2d(flat), |x| x.max_pool1d(deep));
        (largest, planes * (this.size(-2) * this.size(-1)) + within)
    };
    "avg_pool3d" (
        this: Tensor, kernel_size: Triple, stride: Option<Triple>, padding: Triple = ZEROS, ceil_mode: bool = false,
        count_include_pad: bool = true, divisor_override: Option<f32>
    ) => {
        let [flat, deep] = pools(kernel_size, stride, padding)
            .map(|options| options.ceil_mode(ceil_mode).count_include_pad(count_include_pad));
        match divisor_override {
            None => this.separable(|x| x.avg_pool2d(flat), |x| x.avg_pool1d(deep)),
            Some(divisor) => this.separable(|x| x.sum_pool(2, flat), |x| x.sum_pool(1, deep)) / divisor,
        }
    };
    "avg_pool2d" (
        this: Tensor, kernel_size: Pair, stride: Option<Pair>, padding: Pair = ZERO, ceil_mode: bool = false,
        _count_include_pad: bool = true, divisor_override: f32
    ) => this.sum_pool(2, pool(kernel_size, stride, padding, None).ceil_mode(ceil_mode)) / divisor_override;
    "adaptive_avg_pool3d" | "_adaptive_avg_pool3d" (this: Tensor, output_size: Triple) =>
        this.separable(|x| x.adaptive_avg_pool2d(output_size.1.0), |x| x.adaptive_avg_pool1d(output_size.0));
    "adaptive_max_pool1d" (this: Tensor, output_size: Pair) [2] =>
        (this.adaptive_max_pool1d(output_size.0[1]), adaptive_indices(&this, &output_size.0[1..]));
    "adaptive_max_pool2d" (this: Tensor, output_size: Pair) [2] =>
        (this.adaptive_max_pool2d(output_size.0), adaptive_indices(&this, &output_size.0));
    "adaptive_max_pool3d" (this: Tensor, output_size: Triple) [2] => {
        let Triple(depth, Pair([height, width])) = output_size;
        let largest = this.separable(|x| x.adaptive_max_pool2d([height, width]), |x| x.adaptive_max_pool1d(depth));
        (largest, adaptive_indices(&this, &[depth, height, width]))
    };
    "max_unpool2d" | "max_unpool3d" (
        this: Tensor, indices: Tensor, output_size: Vec<usize>, _stride: Value, _padding: Value
    ) => {
        let first = -(output_size.len() as isize);
        let leading = &this.shape()[..this.axis("max_unpool", first)];
        let empty = Tensor::zeros(&[leading, &output_size].concat()).to_dtype(this.dtype());
        let [base, indices, source] = [&empty, &indices, &this].map(|x| x.flatten(first, -1));
        base.scatter(-1, &indices, &source).reshape(empty.shape())
    };

    "im2col" (this: Tensor, kernel_size: Pair, dilation: Pair, padding: Pair, stride: Pair) =>
        this.im2col(kernel_size.0, slides(stride, padding, dilation));
    "col2im" (this: Tensor, output_size: Pair, kernel_size: Pair, dilation: Pair, padding: Pair, stride: Pair) =>
        this.col2im(output_size.0, kernel_size.0, slides(stride, padding, dilation));
    "grid_sampler" | "grid_sampler_2d" | "grid_sampler_3d" (
        input: Tensor, grid: Tensor, interpolation_mode: usize, padding_mode: usize, align_corners: bool
    ) => input.grid_sample(&grid, grid_options(interpolation_mode, padding_mode).align_corners(align_corners));
    "affine_grid_generator" (theta: Tensor, size: Vec<usize>, align_corners: bool) =>
        theta.affine_grid(&size, align_corners);
}

fn slide(stride: usize, padding: usize, dilation: usize) -> Depth {
    Depth { stride, padding: [padding; 2], dilation, output_padding: 0 }
}

fn slides(stride: Pair, padding: Pair, dilation: Pair) -> [Depth; 2] {
    [0, 1].map(|axis| slide(stride.0[axis], padding.0[axis], dilation.0[axis]))
}

fn conv3d(
    x: &Tensor,
    weight: &Tensor,
    bias: Option<Tensor>,
    settings: [Triple; 4],
    groups: usize,
    transposed: bool,
) -> Tensor {
    let [stride, padding, dilation, extra] = settings;
    let options = conv(stride.1, dilation.1, groups).padding(padding.1.0).output_padding(extra.1.0);
    let depth = Depth { output_padding: extra.0, ..slide(stride.0, padding.0, dilation.0) };
    x.conv3d(weight, bias.as_ref(), options, depth, transposed)
}

/// The options for height and width, and those for depth.
fn pools(kernel: Triple, stride: Option<Triple>, padding: Triple) -> [PoolOptions; 2] {
    let stride = stride.unwrap_or(kernel);
    [pool(kernel.1, Some(stride.1), padding.1, None), PoolOptions::new(kernel.0).stride(stride.0).padding(padding.0)]
}

fn line_indices(x: &Tensor, options: PoolOptions) -> Tensor {
    x.unsqueeze(-2).max_pool2d_indices(options.along_width()).squeeze(-2)
}

/// Where adaptive max pooling of the last axes finds its results, counted in row-major order over those axes.
fn adaptive_indices(x: &Tensor, size: &[usize]) -> Tensor {
    let lens = &x.shape()[x.rank() - size.len()..];
    let (mut x, mut places) = (x.detach(), Tensor::arange(lens.iter().product()).reshape(lens).expand(x.shape()));
    for (back, &count) in (1..).zip(size.iter().rev()) {
        let len = x.size(-back);
        let [first, last] = adaptive_spans(len, count);
        let taps = (first + Tensor::arange(len.div_ceil(count) + 1)).minimum(last);
        let best = x.index_select(-back, &taps).argmax_keepdim(-back);
        [x, places] = [x, places].map(|all| all.index_select(-back, &taps).gather(-back, &best).squeeze(-back));
    }
    places
}

fn grid_options(mode: usize, padding: usize) -> GridOptions {
    ensure!(mode < 3 && padding < 3, "its modes must be 0, 1 or 2, not {mode} and {padding}");
    let options = GridOptions::new().mode([Interpolation::Linear, Interpolation::Nearest, Interpolation::Cubic][mode]);
    options.padding([GridPadding::Zeros, GridPadding::Border, GridPadding::Reflection][padding])
}
