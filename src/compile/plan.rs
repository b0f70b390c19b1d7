//! What the compiler hands to a backend: fused kernels over numbered buffers.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Loop, View};
use crate::graph::{Call, DType, Precision, Window};

/// An index into [`Plan::buffers`].
pub type BufferId = usize;

/// Kernels in the order in which they must take effect. No kernel has an extent of zero.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub buffers: Vec<BufferInfo>,
    pub kernels: Vec<Kernel>,
    /// How many buffers the caller passes to each run. Some may go unused.
    pub arguments: usize,
    /// What the backend may round to. The buffers' types take no account of it.
    pub precision: Precision,
    /// The calibrated bounds of the buffers that have them.
    pub bounds: HashMap<BufferId, [f32; 2]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BufferInfo {
    pub dtype: DType,
    /// In elements; below 2^31.
    pub len: usize,
    pub role: Role,
}

/// Whose a buffer is. The numbers are positions among the arguments of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Only read.
    Input(usize),
    /// Only read, and unchanged from run to run, as weights are in inference. Work on it alone is done once.
    Steady(usize),
    /// Written. It may be read before (a weight that is updated in place) and after. A loop that both loads and
    /// stores it does so through equal views, and in one pass.
    Output(usize),
    /// Lives in the arena.
    Temporary,
}

#[derive(Clone, Debug)]
pub enum Kernel {
    Loop(Loop),
    /// An f32 matrix of [`Core::extent`], computed tile by tile. Each element goes through `tail`, as its
    /// [`Instr::Tile`](super::Instr::Tile), and only the tail stores anything. The tail's axes are exactly
    /// `[rows, columns]`, even where one is 1; it neither reduces nor gathers, and never stores what the core reads.
    Tiled {
        core: Core,
        tail: Loop,
    },
    /// The gradient of [`Core::Conv`]'s weight, written densely as [out, in / groups, height, width].
    ConvWeightGrad {
        conv: Conv,
        input: Image,
        grad: Image,
        output: BufferId,
    },
    /// Along each line, in order: `target[index[i]] += source[i]`, or `=` unless `add`. `target` already holds the
    /// starting values. The indices are I64, and in range; the rest is all F32 or all I64.
    Scatter {
        lines: Lines,
        add: bool,
        index: View,
        source: View,
        target: View,
    },
    /// Running sums along each line, F32 or I64.
    Scan {
        lines: Lines,
        input: View,
        output: View,
    },
    /// The I64 positions that put each F32 or I64 line in order. Equal elements keep their order; NaN is the largest.
    Sort {
        lines: Lines,
        descending: bool,
        input: View,
        output: View,
    },
    /// The Fourier transform, not normalised, of dense lines of `len` pairs of F32.
    Fft {
        lines: usize,
        len: usize,
        inverse: bool,
        input: BufferId,
        output: BufferId,
    },
    /// Each operand and output starts its buffer. The starting values are not among `inputs`: the outputs hold them.
    Call {
        call: Arc<Call>,
        inputs: Vec<BufferId>,
        outputs: Vec<BufferId>,
    },
}

/// Independent lines of `len` elements. Views have a stride for each of `outer`, and a last one along the line.
#[derive(Clone, Debug)]
pub struct Lines {
    pub outer: Vec<usize>,
    pub len: usize,
}

/// The heavy part of a tiled kernel. Its operands are F32 or, if the target reads that, F16.
#[derive(Clone, Debug)]
pub enum Core {
    /// Rows are [batch.., m] and columns n. `a` is viewed as [batch.., m, k] and `b` as [batch.., k, n], with any
    /// strides, 0 included.
    Matmul { batch: Vec<usize>, m: usize, k: usize, n: usize, a: View, b: View },
    /// Rows are output pixels and columns output channels. `weight` is viewed as [out, in / groups, height, width].
    Conv { conv: Conv, input: Image, weight: View },
    /// The gradient of `Conv`'s input, which is also the transposed convolution. Rows are input pixels and columns
    /// input channels.
    ConvInputGrad { conv: Conv, grad: Image, weight: View },
    /// The largest element of each window (NaN if it has one) or, unless `max`, their sum. Padding takes no part.
    /// Rows are output pixels and columns channels. With `max`, `taps` is a dense F32 image to be filled with the
    /// number (`y * width + x`) of each window's first largest tap.
    Pool { pool: Pool, max: bool, input: Image, taps: Option<BufferId> },
    /// The gradient of `Pool`: each input pixel sums `grad` over the windows that cover it or, given `taps`, over
    /// those that chose it. Rows are input pixels and columns channels.
    Unpool { pool: Pool, grad: Image, taps: Option<Image> },
}

/// A dense [batch, height, width, channels] array that starts `offset` elements into a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Image {
    pub buffer: BufferId,
    pub offset: usize,
}

/// The shape of a convolution. The channel counts cover all groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Conv {
    pub batch: usize,
    pub in_channels: usize,
    pub out_channels: usize,
    pub groups: usize,
    pub window: Window,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Pool {
    pub batch: usize,
    pub channels: usize,
    pub window: Window,
}

impl Plan {
    /// For each buffer, whether it comes from steady inputs alone.
    pub fn steady_buffers(&self) -> Vec<bool> {
        let mut steady: Vec<bool> = self.buffers.iter().map(|buffer| matches!(buffer.role, Role::Steady(_))).collect();
        let mut changes = vec![false; steady.len()];
        for kernel in &self.kernels {
            let reads = kernel.reads();
            for buffer in kernel.writes() {
                changes[buffer] |=
                    reads.iter().any(|&read| !steady[read]) || self.buffers[buffer].role != Role::Temporary;
                steady[buffer] = !changes[buffer] && (steady[buffer] || !reads.is_empty());
            }
        }
        steady
    }
}

impl Conv {
    pub fn is_depthwise(&self) -> bool {
        self.groups > 1 && self.groups == self.in_channels && self.groups == self.out_channels
    }

    /// The sizes, and the channel counts, of the image that is read and of the one that is written.
    pub fn sides(&self, backward: bool) -> ([[usize; 2]; 2], [usize; 2]) {
        match backward {
            false => ([self.window.input, self.window.output], [self.in_channels, self.out_channels]),
            true => ([self.window.output, self.window.input], [self.out_channels, self.in_channels]),
        }
    }

    /// Multiplies and adds, the same for the convolution and for each of its gradients.
    pub fn flops(&self) -> u64 {
        let outputs = self.batch * self.window.output[0] * self.window.output[1] * self.out_channels;
        2 * outputs as u64 * (self.in_channels / self.groups * self.window.taps()) as u64
    }
}

impl Core {
    /// Rows and columns of the result.
    pub fn extent(&self) -> [usize; 2] {
        let pixels = |batch: usize, [height, width]: [usize; 2]| batch * height * width;
        match self {
            Self::Matmul { batch, m, n, .. } => [batch.iter().product::<usize>() * m, *n],
            Self::Conv { conv, .. } => [pixels(conv.batch, conv.window.output), conv.out_channels],
            Self::ConvInputGrad { conv, .. } => [pixels(conv.batch, conv.window.input), conv.in_channels],
            Self::Pool { pool, .. } => [pixels(pool.batch, pool.window.output), pool.channels],
            Self::Unpool { pool, .. } => [pixels(pool.batch, pool.window.input), pool.channels],
        }
    }

    pub fn reads(&self) -> Vec<BufferId> {
        match self {
            Self::Matmul { a, b, .. } => vec![a.buffer, b.buffer],
            Self::Conv { input: image, weight, .. } | Self::ConvInputGrad { grad: image, weight, .. } => {
                vec![image.buffer, weight.buffer]
            }
            Self::Pool { input, .. } => vec![input.buffer],
            Self::Unpool { grad, taps, .. } => [Some(*grad), *taps].iter().flatten().map(|i| i.buffer).collect(),
        }
    }
}

impl Kernel {
    /// The buffers whose contents it needs; one may be listed twice.
    pub fn reads(&self) -> Vec<BufferId> {
        match self {
            Self::Loop(body) => body.reads().collect(),
            Self::Tiled { core, tail } => core.reads().into_iter().chain(tail.reads()).collect(),
            Self::ConvWeightGrad { input, grad, .. } => vec![input.buffer, grad.buffer],
            Self::Scatter { index, source, target, .. } => vec![index.buffer, source.buffer, target.buffer],
            Self::Scan { input, .. } | Self::Sort { input, .. } => vec![input.buffer],
            Self::Fft { input, .. } => vec![*input],
            Self::Call { call, inputs, outputs } => [inputs, &outputs[..call.starts()]].concat(),
        }
    }

    /// The buffers that it changes, wholly or in part.
    pub fn writes(&self) -> Vec<BufferId> {
        match self {
            Self::Tiled { core: Core::Pool { taps, .. }, tail } => tail.writes().chain(*taps).collect(),
            Self::Loop(body) | Self::Tiled { tail: body, .. } => body.writes().collect(),
            Self::ConvWeightGrad { output, .. } | Self::Fft { output, .. } => vec![*output],
            Self::Call { outputs, .. } => outputs.clone(),
            Self::Scatter { target: output, .. } | Self::Scan { output, .. } | Self::Sort { output, .. } => {
                vec![output.buffer]
            }
        }
    }

    /// Multiplies and adds in matmuls and convolutions; other work counts as none.
    pub fn flops(&self) -> u64 {
        match self {
            Self::Tiled { core: core @ Core::Matmul { k, .. }, .. } => {
                2 * core.extent().iter().chain([k]).map(|&len| len as u64).product::<u64>()
            }
            Self::Tiled { core: Core::Conv { conv, .. } | Core::ConvInputGrad { conv, .. }, .. }
            | Self::ConvWeightGrad { conv, .. } => conv.flops(),
            _ => 0,
        }
    }
}
