//! Convolutions.

use super::context::product_type;
use super::{Pair, Tensor, ensure, mistake};
use crate::graph::{Value, Window};

/// The most that a stride, dilation or padding can be, so that sizes computed from them cannot overflow.
const MAX_SETTING: usize = 1 << 14;

/// How a convolution slides. The defaults are PyTorch's. One-dimensional convolutions use the second of each pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct ConvOptions {
    stride: [usize; 2],
    /// Before and after; `None` for as much as keeps the size.
    padding: Option<[[usize; 2]; 2]>,
    dilation: [usize; 2],
    output_padding: [usize; 2],
    pub(crate) groups: usize,
}

impl Default for ConvOptions {
    fn default() -> Self {
        Self { stride: [1; 2], padding: Some([[0; 2]; 2]), dilation: [1; 2], output_padding: [0; 2], groups: 1 }
    }
}

impl ConvOptions {
    /// Stride 1, no padding, no dilation, one group.
    pub fn new() -> Self {
        Self::default()
    }

    /// The distance between windows.
    pub fn stride(self, stride: impl Pair) -> Self {
        Self { stride: stride.pair(), ..self }
    }

    /// Zeros on both sides. A transposed convolution crops this much instead.
    pub fn padding(self, padding: impl Pair) -> Self {
        Self { padding: Some([padding.pair(); 2]), ..self }
    }

    /// Different amounts of padding before (top, left) and after (bottom, right).
    pub fn uneven_padding(self, before: impl Pair, after: impl Pair) -> Self {
        Self { padding: Some([before.pair(), after.pair()]), ..self }
    }

    /// As much padding as makes the output the input's size over the stride, rounded up; any odd one goes after.
    pub fn same_padding(self) -> Self {
        Self { padding: None, ..self }
    }

    /// The distance between a window's taps.
    pub fn dilation(self, dilation: impl Pair) -> Self {
        Self { dilation: dilation.pair(), ..self }
    }

    /// Splits the channels into this many independent groups.
    pub fn groups(self, groups: usize) -> Self {
        Self { groups, ..self }
    }

    /// Extra rows and columns at the end of a transposed convolution's output.
    pub fn output_padding(self, padding: impl Pair) -> Self {
        Self { output_padding: padding.pair(), ..self }
    }

    /// The same, for an image that is one row high.
    fn along_width(mut self) -> Self {
        (self.stride[0], self.dilation[0], self.output_padding[0]) = (1, 1, 0);
        self.padding.iter_mut().flatten().for_each(|side| side[0] = 0);
        self
    }

    /// The window, unless it does not fit. When `transposed`, `size` is that of the window's output.
    fn window(&self, size: [usize; 2], kernel: [usize; 2], transposed: bool) -> Option<Window> {
        let Self { stride, dilation, .. } = *self;
        let mut window = Window { input: size, output: size, kernel, stride, dilation, pad: [0; 2] };
        for axis in 0..2 {
            let span = span(kernel[axis], stride[axis], dilation[axis])?;
            let covered = |windows: usize| Some(windows.checked_sub(1)? * stride[axis] + span);
            let same = if transposed {
                span.saturating_sub(stride[axis])
            } else {
                covered(size[axis].div_ceil(stride[axis]))?.saturating_sub(size[axis])
            };
            let [before, after] =
                self.padding.map_or([same / 2, same - same / 2], |sides| sides.map(|side| side[axis]));
            if before.max(after).max(self.output_padding[axis]) > MAX_SETTING {
                return None;
            }
            window.pad[axis] = before;
            if transposed {
                window.input[axis] = (covered(size[axis])? + self.output_padding[axis]).checked_sub(before + after)?;
            } else {
                window.output[axis] = (size[axis] + before + after).checked_sub(span)? / stride[axis] + 1;
            }
        }
        Some(window)
    }
}

/// How many positions a window covers, if its settings are valid.
pub(super) fn span(kernel: usize, stride: usize, dilation: usize) -> Option<usize> {
    let valid =
        [stride, dilation].iter().all(|setting| (1..=MAX_SETTING).contains(setting)) && kernel <= i32::MAX as usize;
    Some(kernel.checked_sub(1).filter(|_| valid)? * dilation + 1)
}

impl Tensor {
    /// Convolves [batch, in, height, width] with a weight of [out, in / groups, height, width]. The batch axis may be
    /// left out, here and in the other convolutions and pools.
    #[must_use]
    #[track_caller]
    pub fn conv2d(&self, weight: &Tensor, bias: Option<&Tensor>, options: ConvOptions) -> Self {
        self.convolve("conv2d", 2, false, weight, bias, options)
    }

    /// Convolves [batch, in, length] with a weight of [out, in / groups, length].
    #[must_use]
    #[track_caller]
    pub fn conv1d(&self, weight: &Tensor, bias: Option<&Tensor>, options: ConvOptions) -> Self {
        self.convolve("conv1d", 1, false, weight, bias, options.along_width())
    }

    /// The transposed convolution of [batch, in, height, width], with a weight of [in, out / groups, height, width].
    #[must_use]
    #[track_caller]
    pub fn conv_transpose2d(&self, weight: &Tensor, bias: Option<&Tensor>, options: ConvOptions) -> Self {
        self.convolve("conv_transpose2d", 2, true, weight, bias, options)
    }

    /// The transposed convolution of [batch, in, length], with a weight of [in, out / groups, length].
    #[must_use]
    #[track_caller]
    pub fn conv_transpose1d(&self, weight: &Tensor, bias: Option<&Tensor>, options: ConvOptions) -> Self {
        self.convolve("conv_transpose1d", 1, true, weight, bias, options.along_width())
    }

    /// The shape as [batch, channels, height, width], for an op over `dimensions` (1 or 2) spatial axes.
    #[track_caller]
    pub(crate) fn image_shape(&self, op: &str, dimensions: usize) -> [usize; 4] {
        match (dimensions, self.shape()) {
            (2, &[batch, channels, height, width]) => [batch, channels, height, width],
            (2, &[channels, height, width]) => [1, channels, height, width],
            (1, &[batch, channels, len]) => [batch, channels, 1, len],
            (1, &[channels, len]) => [1, channels, 1, len],
            (_, shape) => {
                let spatial = if dimensions == 2 { "height, width" } else { "length" };
                mistake(format!("{op}: the input must be [batch, channels, {spatial}], not {shape:?}"))
            }
        }
    }

    /// An image result, without the axes that [`image_shape`](Self::image_shape) added to this input.
    pub(super) fn shaped_like_input(&self, image: &Value, dimensions: usize) -> Value {
        let shape = image.shape();
        image.reshape(&[&shape[dimensions + 2 - self.rank()..2], &shape[4 - dimensions..]].concat())
    }

    #[track_caller]
    fn convolve(
        &self,
        op: &str,
        dimensions: usize,
        transposed: bool,
        weight: &Tensor,
        bias: Option<&Tensor>,
        options: ConvOptions,
    ) -> Self {
        let (image, groups) = (self.image_shape(op, dimensions), options.groups);
        ensure!(
            weight.rank() == dimensions + 2,
            "{op}: the weight must have {} axes, not the shape {:?}",
            dimensions + 2,
            weight.shape()
        );
        let padding = options.padding.into_iter().flatten().flatten().chain(options.output_padding);
        ensure!(
            padding.chain(options.stride).chain(options.dilation).all(|setting| setting <= MAX_SETTING),
            "{op}: a stride, dilation or padding is above the limit of {MAX_SETTING} in {options:?}"
        );
        let filter = weight.image_shape(op, dimensions);
        let channels = if transposed { Some(filter[0]) } else { filter[1].checked_mul(groups) };
        let fits = filter[0].checked_rem(groups) == Some(0) && groups <= filter[0].max(1) && channels == Some(image[1]);
        let Some(window) = options.window([image[2], image[3]], [filter[2], filter[3]], transposed).filter(|_| fits)
        else {
            mistake(format!(
                "{op}: an input of shape {:?} does not fit a weight of shape {:?} with {options:?}",
                self.shape(),
                weight.shape()
            ))
        };
        let dtype = product_type(self, weight);
        ensure!(dtype.is_float(), "{op}: the input or the weight must be a float tensor, not {dtype}");
        let (x, w) = (self.value().cast(dtype).reshape(&image), weight.value().cast(dtype).reshape(&filter));
        let mut y = if transposed { x.conv_input_grad(&w, window, groups) } else { x.conv(&w, window, groups) };
        if let Some(bias) = bias {
            let out = y.shape()[1];
            ensure!(
                bias.shape() == [out],
                "{op}: the bias has shape {:?}, but there are {out} output channels",
                bias.shape()
            );
            y = y + bias.value().cast(dtype).reshape(&[1, out, 1, 1]);
        }
        Self::derive_from([self, weight].into_iter().chain(bias), self.shaped_like_input(&y, dimensions))
    }
}
