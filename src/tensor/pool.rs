//! Pooling.

use super::conv::span;
use super::{Pair, Tensor, ensure, mistake};
use crate::graph::{AxisSet, Binary, DType, Pooling, Reduction, Scalar, Value, Window};

/// The most entries of a window, each of which has a place in a table when it is compiled.
const MAX_TAPS: usize = 1 << 24;

/// How a pool slides. The defaults are PyTorch's. One-dimensional pools use the second of each pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct PoolOptions {
    kernel: [usize; 2],
    stride: [usize; 2],
    /// Before and after.
    padding: [[usize; 2]; 2],
    dilation: [usize; 2],
    ceil_mode: bool,
    count_include_pad: bool,
}

/// A kernel size alone: windows that do not overlap.
impl<P: Pair> From<P> for PoolOptions {
    fn from(kernel: P) -> Self {
        Self::new(kernel)
    }
}

impl PoolOptions {
    /// Windows of this size, as far apart as they are large.
    pub fn new(kernel: impl Pair) -> Self {
        let kernel = kernel.pair();
        Self {
            kernel,
            stride: kernel,
            padding: [[0; 2]; 2],
            dilation: [1; 2],
            ceil_mode: false,
            count_include_pad: true,
        }
    }

    /// The distance between windows.
    pub fn stride(self, stride: impl Pair) -> Self {
        Self { stride: stride.pair(), ..self }
    }

    /// Padding on both sides. It is never the largest element of a window.
    pub fn padding(self, padding: impl Pair) -> Self {
        Self { padding: [padding.pair(); 2], ..self }
    }

    /// Different amounts of padding before (top, left) and after (bottom, right).
    pub fn uneven_padding(self, before: impl Pair, after: impl Pair) -> Self {
        Self { padding: [before.pair(), after.pair()], ..self }
    }

    /// The distance between a window's taps.
    pub fn dilation(self, dilation: impl Pair) -> Self {
        Self { dilation: dilation.pair(), ..self }
    }

    /// Whether to keep a last window that hangs over the end.
    pub fn ceil_mode(self, ceil_mode: bool) -> Self {
        Self { ceil_mode, ..self }
    }

    /// Whether an average counts padding as zeros, as it does by default.
    pub fn count_include_pad(self, count_include_pad: bool) -> Self {
        Self { count_include_pad, ..self }
    }

    /// The same, for an image that is one row high.
    pub(crate) fn along_width(mut self) -> Self {
        (self.kernel[0], self.stride[0], self.dilation[0], self.padding[0][0], self.padding[1][0]) = (1, 1, 1, 0, 0);
        self
    }

    fn window(&self, input: [usize; 2]) -> Option<Window> {
        let Self { kernel, stride, dilation, padding: [pad, after], .. } = *self;
        let mut output = [0; 2];
        for axis in 0..2 {
            let span =
                span(kernel[axis], stride[axis], dilation[axis]).filter(|&span| pad[axis].max(after[axis]) < span)?;
            let overhang = if self.ceil_mode { stride[axis] - 1 } else { 0 };
            output[axis] = (input[axis] + pad[axis] + after[axis] + overhang).checked_sub(span)? / stride[axis] + 1;
            // A window may hang over the end, but must start inside the input or the padding before it.
            output[axis] = output[axis].min((input[axis] + pad[axis]).div_ceil(stride[axis]));
        }
        Some(Window { input, output, kernel, stride, dilation, pad })
    }

    /// What each window's sum is divided by.
    fn divisors(&self, window: &Window) -> Value {
        let [rows, columns] = [0, 1].map(|axis| {
            let [before, after] = self.padding.map(|side| side[axis]);
            let end = before + window.input[axis];
            let (first, end) = if self.count_include_pad { (0, end + after) } else { (before, end) };
            let int = |number: usize| Value::constant(Scalar::Int(number as i64), &[], DType::I64);
            let (kernel, stride, dilation) = (window.kernel[axis], window.stride[axis], window.dilation[axis]);
            if first == 0 && window.output[axis].saturating_sub(1) * stride + (kernel - 1) * dilation < end {
                return Value::constant(Scalar::Int(kernel as i64), &[], DType::F32);
            }
            let grid = [window.output[axis], kernel];
            let taps = Value::positions(&grid, 0) * int(stride) + Value::positions(&grid, 1) * int(dilation);
            let counted = int(first).binary(Binary::Le, &taps).binary(Binary::Min, &taps.below(&int(end)));
            let counts = counted.cast(DType::F32).sum(AxisSet::one(1));
            if axis == 0 { counts } else { counts.reshape(&grid[..1]) }
        });
        rows * columns
    }
}

macro_rules! pools {
    ($($(#[$doc:meta])* $name:ident => $dimensions:literal, $pooling:ident;)+) => {$(
        $(#[$doc])*
        #[must_use]
        #[track_caller]
        pub fn $name(&self, options: impl Into<PoolOptions>) -> Self {
            self.pool(stringify!($name), $dimensions, Pooling::$pooling, options.into())
        }
    )+};
}

impl Tensor {
    pools! {
        /// The largest element of each window of [batch, channels, height, width]. It takes a kernel size, or options.
        max_pool2d => 2, Max;
        /// The largest element of each window of [batch, channels, length].
        max_pool1d => 1, Max;
        /// The mean of each window of [batch, channels, height, width]. It takes a kernel size, or options.
        avg_pool2d => 2, Sum;
        /// The mean of each window of [batch, channels, length].
        avg_pool1d => 1, Sum;
    }

    #[track_caller]
    fn pool(&self, op: &str, dimensions: usize, pooling: Pooling, options: PoolOptions) -> Self {
        let (x, window, options) = self.pool_window(op, dimensions, options);
        let y = if pooling == Pooling::Sum {
            // A window's sum can overflow f16 where its mean does not.
            (x.cast(DType::F32).pool(pooling, window) * (1.0 / options.divisors(&window))).cast(x.dtype())
        } else {
            x.pool(pooling, window).cast(self.dtype())
        };
        self.derive(self.shaped_like_input(&y, dimensions))
    }

    /// The sum of each window, over 1 or 2 `dimensions`.
    #[track_caller]
    pub(crate) fn sum_pool(&self, dimensions: usize, options: PoolOptions) -> Self {
        let (x, window, _) = self.pool_window("avg_pool", dimensions, options);
        self.derive(self.shaped_like_input(&x.pool(Pooling::Sum, window), dimensions))
    }

    #[track_caller]
    fn pool_window(&self, op: &str, dimensions: usize, options: PoolOptions) -> (Value, Window, PoolOptions) {
        let options = if dimensions == 1 { options.along_width() } else { options };
        let image = self.image_shape(op, dimensions);
        let taps = options.kernel[0].saturating_mul(options.kernel[1]);
        ensure!(taps <= MAX_TAPS, "{op}: its window has {taps} entries, and the limit is {MAX_TAPS}");
        let Some(window) = options.window([image[2], image[3]]) else {
            mistake(format!("{op}: an input of shape {:?} does not fit {options:?}", self.shape()))
        };
        (self.float_value().reshape(&image), window, options)
    }

    /// Where [`max_pool2d`](Self::max_pool2d) finds each of its results, as I64 `row * width + column`.
    #[must_use]
    #[track_caller]
    pub fn max_pool2d_indices(&self, options: impl Into<PoolOptions>) -> Self {
        let (x, window, _) = self.pool_window("max_pool2d", 2, options.into());
        let taps = self.derive(x.detach().pool(Pooling::Taps, window)).to_dtype(DType::I64);
        let within = [taps.trunc_divide(window.kernel[1]), taps.fmod(window.kernel[1])];
        let [row, column] = [0, 1].map(|axis| {
            let start = self.derive(Value::positions(taps.shape(), 2 + axis)) * window.stride[axis] - window.pad[axis];
            start + &within[axis] * window.dilation[axis]
        });
        self.derive(self.shaped_like_input(&(row * window.input[1] + column).value(), 2))
    }

    /// Averages [batch, channels, height, width] down to `size`.
    #[must_use]
    #[track_caller]
    pub fn adaptive_avg_pool2d(&self, size: impl Pair) -> Self {
        self.adapt("adaptive_avg_pool2d", 2, size.pair(), Pooling::Sum)
    }

    /// Averages [batch, channels, length] down to `len`.
    #[must_use]
    #[track_caller]
    pub fn adaptive_avg_pool1d(&self, len: usize) -> Self {
        self.adapt("adaptive_avg_pool1d", 1, [1, len], Pooling::Sum)
    }

    /// Max-pools [batch, channels, height, width] down to `size`.
    #[must_use]
    #[track_caller]
    pub fn adaptive_max_pool2d(&self, size: impl Pair) -> Self {
        self.adapt("adaptive_max_pool2d", 2, size.pair(), Pooling::Max)
    }

    /// Max-pools [batch, channels, length] down to `len`.
    #[must_use]
    #[track_caller]
    pub fn adaptive_max_pool1d(&self, len: usize) -> Self {
        self.adapt("adaptive_max_pool1d", 1, [1, len], Pooling::Max)
    }

    #[track_caller]
    fn adapt(&self, op: &str, dimensions: usize, size: [usize; 2], pooling: Pooling) -> Self {
        let image = self.image_shape(op, dimensions);
        let input = [image[2], image[3]];
        let valid = input.iter().chain(&size).all(|len| (1..=1 << 24).contains(len));
        ensure!(valid, "{op}: an input of shape {:?} cannot be pooled to {size:?}", self.shape());
        let x = self.float_value().reshape(&image);
        let (dtype, x) = (x.dtype(), if pooling == Pooling::Sum { x.cast(DType::F32) } else { x });
        let y = if size == [1, 1] && pooling == Pooling::Sum {
            x.mean([2, 3].into_iter().collect())
        } else {
            // Width first, so that of equal elements the first in row-major order gets the gradient.
            [1, 0].into_iter().fold(x, |x, axis| adapt_axis(&x, axis, size[axis], pooling))
        };
        self.derive(self.shaped_like_input(&y.cast(dtype), dimensions))
    }
}

/// The first and the last position that each of `size` entries covers in an axis of `len`, as two columns.
///
/// Entry `i` covers the input from `floor(i * len / size)` up to `ceil((i + 1) * len / size)`. They are worked out on
/// the host, because these products can pass the GPU's 32 bits.
pub(crate) fn adaptive_spans(len: usize, size: usize) -> [Tensor; 2] {
    let first = (0..size).map(|entry| (entry * len / size) as i64);
    let last = (0..size).map(|entry| ((entry + 1) * len).div_ceil(size) as i64 - 1);
    [first.collect(), last.collect()].map(|all: Vec<i64>| Tensor::from_vec(all, &[size, 1]))
}

fn adapt_axis(x: &Value, axis: usize, size: usize, pooling: Pooling) -> Value {
    let along = 2 + axis;
    let len = x.shape()[along];
    if len == size {
        return x.clone();
    }
    let widest = if len.is_multiple_of(size) { len / size } else { len.div_ceil(size) + 1 };
    let int = |number: usize| Value::constant(Scalar::Int(number as i64), &[], DType::I64);
    let line = |len: usize| if axis == 0 { [1, 1, len, 1] } else { [1, 1, 1, len] };

    // Uneven spans are first laid side by side, each filled up to the widest with what cannot change its result.
    let (even, span) = if len.is_multiple_of(size) {
        (x.clone(), int(widest))
    } else {
        let [first, last] = adaptive_spans(len, size).map(|column| column.value());
        let at = &first + Value::positions(&[size, widest], 1);
        let laid = |value: Value| value.reshape(&line(size * widest)).expand(&x.shape_with(along, size * widest));
        let nothing = if pooling == Pooling::Max { Reduction::Max } else { Reduction::Sum }.identity(x.dtype());
        let picked = x.gather(along, &laid(at.binary(Binary::Min, &last)));
        let filled = laid(at.binary(Binary::Le, &last)).select(&picked, &Value::constant(nothing, &[], x.dtype()));
        (filled, (last - first + int(1)).reshape(&line(size)))
    };
    let input = [even.shape()[2], even.shape()[3]];
    let mut window = Window { input, output: input, kernel: [1; 2], stride: [1; 2], dilation: [1; 2], pad: [0; 2] };
    (window.output[axis], window.kernel[axis], window.stride[axis]) = (size, widest, widest);
    let pooled = even.pool(pooling, window);
    if pooling == Pooling::Max { pooled } else { pooled / span.cast(x.dtype()) }
}
