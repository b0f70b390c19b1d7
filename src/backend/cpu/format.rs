//! The forms in which a plan's floats are held, and which buffer gets which.
//!
//! What a product reads is narrowed, and so is what a convolution writes. Everything else stays f32, which keeps a
//! transformer's scores and its residual stream in range.

use crate::compile::{BufferId, BufferInfo, Core, Instr, Kernel, Loop, Plan, Role};
use crate::graph::{DType, Precision};

/// Elements past the end of a narrow buffer, so that kernels may read whole vectors.
pub const SLACK: usize = 32;
/// The longest run of codes in a convolution, and the longest sum of them that cannot overflow.
pub const MAX_CODED_RUN: usize = 4096;
const MAX_CODED_SUM: usize = 1 << 15;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    F32,
    F16,
    I8(Coding),
}

/// A code stands for `(code - zero) * scale`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Coding {
    pub scale: f32,
    pub zero: i8,
}

impl Coding {
    /// `None` if the scale or its inverse would not be a normal f16, in which tails may apply it.
    fn covering([low, high]: [f32; 2]) -> Option<Self> {
        let scale = (high.max(0.0) - low.min(0.0)) / 255.0;
        (1e-4..=200.0).contains(&scale).then(|| Self { scale, zero: (-128.0 - low.min(0.0) / scale).round() as i8 })
    }

    /// The factor and the addend that turn a code into its value.
    #[inline(always)]
    pub fn decoder(self) -> [f32; 2] {
        [self.scale, -f32::from(self.zero) * self.scale]
    }

    #[inline(always)]
    pub fn encoder(self) -> [f32; 2] {
        [1.0 / self.scale, f32::from(self.zero)]
    }

    pub fn value(self, code: i8) -> f32 {
        (f32::from(code) - f32::from(self.zero)) * self.scale
    }
}

impl Format {
    pub fn dtype(self) -> DType {
        match self {
            Self::F32 => DType::F32,
            Self::F16 => DType::F16,
            Self::I8(_) => DType::U8,
        }
    }

    pub fn size(self) -> usize {
        self.dtype().size()
    }

    pub fn is_narrow(self) -> bool {
        self != Self::F32
    }
}

/// The narrowest format in which a core can read what it sweeps over, which is the first of its operands.
pub fn narrowest(plan: &Plan, steady: &[bool], core: &Core) -> Format {
    let (source, narrows, codes) = match core {
        Core::Matmul { k, a, b, .. } => {
            (a.buffer, true, steady[b.buffer] && a.at.strides.last() == Some(&1) && *k <= MAX_CODED_SUM)
        }
        Core::Conv { conv, input, weight } => {
            let (run, taps) = (conv.in_channels / conv.groups, conv.window.taps());
            // The sum has to be one slice, because only the whole of it cancels the zero's share.
            let is_short = taps <= 64 && run <= MAX_CODED_RUN && run * taps <= MAX_CODED_SUM;
            (input.buffer, true, steady[weight.buffer] && !conv.is_depthwise() && is_short)
        }
        Core::ConvInputGrad { grad, .. } => (grad.buffer, true, false),
        Core::Pool { max, input, taps, .. } => (input.buffer, *max && taps.is_none(), false),
        Core::Unpool { grad, .. } => (grad.buffer, false, false),
    };
    let coding = plan.bounds.get(&source).copied().filter(|_| codes).and_then(Coding::covering);
    match (plan.precision, coding) {
        _ if !narrows || steady[source] => Format::F32,
        (Precision::F32, _) => Format::F32,
        (Precision::Int8, Some(coding)) => Format::I8(coding),
        _ => Format::F16,
    }
}

/// The buffer that a loop does nothing but copy.
pub fn copied(body: &Loop) -> Option<BufferId> {
    match (&body.values[..], &body.stores[..]) {
        ([only], [_]) if matches!(only.instr, Instr::Load(_)) => body.reads().next(),
        _ => None,
    }
}

/// The format of each buffer. One that is not a float counts as `F32`.
pub fn choose(plan: &Plan, steady: &[bool], wanted: &dyn Fn(&Core) -> Format) -> Vec<Format> {
    let is_free = |(id, buffer): (usize, &BufferInfo)| {
        buffer.dtype == DType::F32 && buffer.role == Role::Temporary && !steady[id]
    };
    let mut free: Vec<bool> = plan.buffers.iter().enumerate().map(is_free).collect();
    // Where wishes for one buffer differ, f16 serves them all.
    let wish = |wishes: &mut [Option<Format>], buffer: BufferId, format: Format| {
        wishes[buffer] = Some(wishes[buffer].filter(|&other| other != format).map_or(format, |_| Format::F16));
    };
    let mut of_readers = vec![None; free.len()];
    for kernel in &plan.kernels {
        let (body, mut wide) = match kernel {
            Kernel::Loop(body) => (Some(body), Vec::new()),
            Kernel::Tiled { core, tail } => {
                let (format, mut wide) = (wanted(core), core.reads());
                if format.is_narrow() {
                    wish(&mut of_readers, wide.remove(0), format);
                }
                if let Core::Pool { taps, .. } = core {
                    wide.extend(taps);
                }
                (Some(tail), wide)
            }
            _ => (None, [kernel.reads(), kernel.writes()].concat()),
        };
        for value in body.iter().flat_map(|body| &body.values) {
            if let Instr::Gather { base, .. } = &value.instr {
                wide.push(base.buffer);
            }
        }
        wide.into_iter().for_each(|buffer| free[buffer] = false);
    }

    let mut of_writers = vec![None; free.len()];
    let format_of = |of_writers: &[Option<Format>], buffer: BufferId| {
        of_readers[buffer].or(of_writers[buffer]).filter(|_| free[buffer]).unwrap_or(Format::F32)
    };
    for kernel in &plan.kernels {
        let format = match kernel {
            Kernel::Tiled { core: Core::Matmul { .. }, .. } => Format::F32,
            Kernel::Tiled { core, .. } if wanted(core).is_narrow() => Format::F16,
            Kernel::Loop(body) => copied(body).map_or(Format::F32, |from| format_of(&of_writers, from)),
            _ => Format::F32,
        };
        for buffer in kernel.writes() {
            match format {
                Format::F32 => of_writers[buffer] = Some(Format::F32),
                _ if of_writers[buffer] == Some(Format::F32) => {}
                _ => wish(&mut of_writers, buffer, format),
            }
        }
    }
    (0..free.len()).map(|buffer| format_of(&of_writers, buffer)).collect()
}
