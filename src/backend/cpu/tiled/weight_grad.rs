//! The gradient of a convolution's weight.
//!
//! The image's lines are cut into parts. Each part's sum is made apart, as [part, channel, tap, output], and a loop
//! then adds the parts in order and transposes them.

use std::ops::Range;

use super::geometry::{Grid, RowAxis};
use super::lower::{conv_name, storing, view};
use super::problem::{Instance, MAX_ROWS, Operation, Problem, Weights};
use crate::Result;
use crate::backend::StepInfo;
use crate::backend::cpu::format::Format;
use crate::backend::cpu::lower::{Lowering, named};
use crate::backend::cpu::simd::{LINE, Simd, vectorised};
use crate::backend::cpu::step::{Context, Step, part};
use crate::compile::{BufferId, Conv, Image, Instr, Typed};
use crate::graph::{DType, Reduction, Window};

impl Lowering<'_> {
    pub fn weight_grad(&mut self, conv: &Conv, input: Image, grad: Image, output: BufferId) -> Result<()> {
        let info = StepInfo { flops: conv.flops(), ..named(conv_name("conv weight gradient", conv)) };
        let (rows, columns) = (conv.in_channels / conv.groups * conv.window.taps(), conv.out_channels);
        let (parts, sums) = if conv.is_depthwise() {
            let parts = self.pieces(info.flops as usize / 2).min(conv.batch * conv.window.output[0]);
            let sums = self.scheduler.temporary(DType::F32, parts * rows * columns);
            let step = Depthwise { conv: *conv, input, grad, sums, parts };
            self.push(info, step, vec![input.buffer, grad.buffer], vec![sums]);
            (parts, sums)
        } else {
            self.multiply_by_grad(info, conv, input, grad)?
        };

        let load = Instr::Load(view(sums, 0, &[rows * columns, 1, columns]));
        let mut total = storing(&[parts, columns, rows], load, view(output, 0, &[0, rows, 1]));
        if parts > 1 {
            // Reading the sums is most of the work, so their order leads.
            total = storing(
                &[parts, rows, columns],
                Instr::Load(view(sums, 0, &[rows * columns, columns, 1])),
                view(output, 0, &[0, 1, rows]),
            );
            total.values.push(Typed { instr: Instr::Reduce(Reduction::Sum, 0), dtype: DType::F32 });
            (total.axes[0].reduced, total.stores[0].value) = (true, 1);
        }
        self.run_loop("collect", &total)
    }

    /// A product whose rows are the weight's channels and taps, and whose sum runs along the image's lines.
    fn multiply_by_grad(
        &mut self,
        info: StepInfo,
        conv: &Conv,
        mut input: Image,
        grad: Image,
    ) -> Result<(usize, BufferId)> {
        let (mut window, mut pitch) = (conv.window, conv.in_channels);
        if window.is_padded() {
            // Pixels an odd number of cache lines apart use every set of the cache.
            pitch += if pitch.is_multiple_of(4 * LINE) { LINE } else { 0 };
            (input, window) = self.pad(input, conv, pitch, Format::F32)?;
        }
        let Window { input: [height, width], output: [lines, mut run], kernel, stride, dilation, .. } = window;
        let (channels, columns) = (conv.in_channels / conv.groups, conv.out_channels / conv.groups);
        let (rows, pixels) = (channels * window.taps(), conv.batch * lines * run);
        let mut axes = [
            RowAxis { len: channels, source: 1, target: window.taps() },
            RowAxis { len: kernel[0], source: dilation[0] * width * pitch, target: kernel[1] },
            RowAxis { len: kernel[1], source: dilation[1] * pitch, target: 1 },
        ];
        if channels >= LINE {
            // A tile's rows then share a cache line.
            axes.rotate_left(1);
        }
        let offset = |line: usize| (line / lines * height + line % lines * stride[0]) * width * pitch;
        let mut offsets: Vec<_> = (0..conv.batch * lines).map(offset).collect();
        if stride == [1, 1] && window.input == window.output {
            // The lines follow on from each other, so any length that divides them will do.
            run = (1..=256).rev().find(|&len| pixels.is_multiple_of(len)).unwrap_or(1).max(run);
            offsets = (0..pixels).step_by(run).map(|pixel| pixel * pitch).collect();
        }

        // Parts cost memory and a longer collection, so there are only as many as keep the threads busy and a
        // part's operands in cache, and each is much longer than its sums.
        let tasks = conv.groups * rows.div_ceil(MAX_ROWS) * columns.div_ceil(self.tiling(Format::F32).panel);
        let for_threads = self.pieces(info.flops as usize / 16).div_ceil(tasks);
        let for_cache =
            if tasks > 1 { 4 * pixels * (pitch + conv.out_channels) / (self.profile.l2_bytes / 2) } else { 0 };
        let cheap = pixels * (pitch + conv.out_channels) / (2 * rows * conv.out_channels);
        let parts = for_threads.max(for_cache).min(cheap).clamp(1, offsets.len());

        let grid = |number: usize| {
            let lines = part(offsets.len(), parts, number);
            let grid = Grid::plain(axes, offsets[lines.clone()].iter().copied(), run);
            Grid { first_target: number * rows, first_depth: lines.start * run, ..grid }
        };
        let instance = |group: usize| Instance {
            source: input.offset + group * channels,
            weights: grad.offset + group * columns,
            corner: [0, group * columns],
        };
        let problem = Problem {
            operation: Operation::Multiply(Weights::Strided { buffer: grad.buffer, strides: [conv.out_channels, 1] }),
            source: input.buffer,
            step: stride[1] * pitch,
            grids: (0..parts).map(grid).collect(),
            instances: (0..conv.groups).map(instance).collect(),
            columns,
        };
        let sums = self.scheduler.temporary(DType::F32, parts * rows * conv.out_channels);
        self.sweep(
            info,
            problem,
            &storing(&[parts * rows, conv.out_channels], Instr::Tile, view(sums, 0, &[conv.out_channels, 1])),
        );
        Ok((parts, sums))
    }
}

struct Depthwise {
    conv: Conv,
    input: Image,
    grad: Image,
    sums: BufferId,
    parts: usize,
}

impl Step for Depthwise {
    unsafe fn run(&self, context: &Context) {
        let Conv { batch, in_channels: channels, window, .. } = self.conv;
        let Window { input: [height, width], output: [lines, pixels], kernel, stride, dilation, pad } = window;
        context.threads.run(self.parts, &|_, number| {
            let sums = context.at::<f32>(self.sums, number * window.taps() * channels);
            // SAFETY: this part's sums are its own, and only pixels outside the padding are read.
            unsafe {
                sums.write_bytes(0, window.taps() * channels);
                for line in part(batch * lines, self.parts, number) {
                    for (tap, [down, across]) in (0..window.taps()).map(|tap| (tap, [tap / kernel[1], tap % kernel[1]]))
                    {
                        let Some(y) = window.source(0, line % lines, down) else { continue };
                        let before =
                            |position: usize| position.saturating_sub(across * dilation[1]).div_ceil(stride[1]);
                        let inside = before(pad[1])..before(pad[1] + width).min(pixels);
                        let Some(x) = window.source(1, inside.start, across) else { continue };
                        let from = context.at(
                            self.input.buffer,
                            self.input.offset + ((line / lines * height + y) * width + x) * channels,
                        );
                        let grad =
                            context.at(self.grad.buffer, self.grad.offset + (line * pixels + inside.start) * channels);
                        let line = Line {
                            sums: sums.add(tap * channels),
                            from,
                            grad,
                            channels,
                            step: stride[1] * channels,
                            inside,
                        };
                        vectorised!(context.isa, s => line.accumulate(s));
                    }
                }
            }
        });
    }
}

/// The products of one tap along one line of the image.
struct Line {
    sums: *mut f32,
    from: *const f32,
    grad: *const f32,
    channels: usize,
    step: usize,
    inside: Range<usize>,
}

impl Line {
    #[inline(always)]
    unsafe fn accumulate<S: Simd>(&self, s: S) {
        let mut first = 0;
        // SAFETY: each call stays within the channels.
        unsafe {
            while first + 8 * S::LANES <= self.channels {
                first += self.columns::<S, 8>(s, first, S::LANES);
            }
            while first + 2 * S::LANES <= self.channels {
                first += self.columns::<S, 2>(s, first, S::LANES);
            }
            while first < self.channels {
                first += self.columns::<S, 1>(s, first, S::LANES.min(self.channels - first));
            }
        }
    }

    /// Adds to `V` vectors of `lanes` sums each, and returns how many that is.
    #[inline(always)]
    unsafe fn columns<S: Simd, const V: usize>(&self, s: S, first: usize, lanes: usize) -> usize {
        let mut totals = [s.splat(0.0); V];
        let (mut from, mut grad) = (self.from.wrapping_add(first), self.grad.wrapping_add(first));
        // SAFETY: the pixels are inside the image, and the caller keeps within the channels.
        unsafe {
            for _ in self.inside.clone() {
                for (v, total) in totals.iter_mut().enumerate() {
                    let x = s.load_first(from.wrapping_add(v * S::LANES), lanes);
                    *total = s.mul_add(x, s.load_first(grad.wrapping_add(v * S::LANES), lanes), *total);
                }
                (from, grad) = (from.wrapping_add(self.step), grad.wrapping_add(self.channels));
            }
            for (v, &total) in totals.iter().enumerate() {
                let sum = self.sums.add(first + v * S::LANES);
                s.store_first(sum, s.add(s.load_first(sum, lanes), total), lanes);
            }
        }
        V * lanes
    }
}
