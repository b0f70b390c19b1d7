//! States each core as a sweep.

use std::collections::HashMap;

use super::Packing;
use super::dot::GROUP;
use super::geometry::{Grid, RowAxis};
use super::problem::{Instance, LANEWISE_PANEL, MAX_ROWS, Operation, Problem, Weights};
use crate::Result;
use crate::backend::StepInfo;
use crate::backend::cpu::format::Format;
use crate::backend::cpu::lower::{Lowering, named};
use crate::backend::cpu::step::offset_of;
use crate::compile::{Affine, Axis, BufferId, Conv, Core, Image, Instr, Loop, Pool, Store, Typed, View};
use crate::graph::{DType, Scalar, Window};

/// With fewer channels, a tap's run is too short to pay for finding it.
const FEW_CHANNELS: usize = 16;

impl Lowering<'_> {
    pub fn tiled(&mut self, core: &Core, tail: &Loop, flops: u64) -> Result<()> {
        let format = self.wanted(core);
        let info = |name: String| {
            let suffix = match format {
                Format::F32 => "",
                Format::F16 => ", f16",
                Format::I8(_) => ", int8",
            };
            StepInfo { flops, ..named(name + suffix) }
        };
        let (name, problem) = match core {
            Core::Matmul { batch, m, k, n, a, b } => {
                let batches = if batch.is_empty() { String::new() } else { format!("{batch:?} x ") };
                let a = self.view_as(a, &[&batch[..], &[*m, *k]].concat(), format)?;
                (format!("matmul {batches}[{m}, {k}] by [{k}, {n}]"), self.matmul(batch, [*m, *k, *n], &a, b))
            }
            Core::Conv { conv, input: image, weight } | Core::ConvInputGrad { conv, grad: image, weight } => {
                let backward = matches!(core, Core::ConvInputGrad { .. });
                let name = conv_name(if backward { "conv input gradient" } else { "conv" }, conv);
                let ([size, output], channels) = conv.sides(backward);
                let len = conv.batch * size[0] * size[1] * channels[0];
                if !matches!(format, Format::I8(_)) && self.prefers_winograd(conv, format, output, channels) {
                    let image = self.image_as(*image, len, format)?;
                    self.winograd(info(name + ", Winograd"), conv, image, weight, backward, tail);
                    return Ok(());
                } else if backward {
                    let grad = self.image_as(*image, len, format)?;
                    (name, self.input_grad(conv, grad, weight))
                } else {
                    (name, self.conv(conv, *image, weight, format)?)
                }
            }
            Core::Pool { pool, max, input, taps } => {
                // The kernel keeps the last largest tap, so it gets them backwards.
                let grid = Grid::forward(&pool.window, pool.batch, pool.channels, 1, taps.is_some());
                let operation = if *max { Operation::Max { taps: *taps } } else { Operation::Sum };
                (
                    pool_name(if *max { "max pool" } else { "sum pool" }, pool),
                    pooling(operation, *input, vec![grid], pool),
                )
            }
            Core::Unpool { pool, grad, taps } => {
                let operation = taps.map_or(Operation::Sum, |taps| Operation::Chosen { taps });
                let grids = Grid::backward(&pool.window, pool.batch, pool.channels, 1);
                (pool_name("unpool", pool), pooling(operation, *grad, grids, pool))
            }
        };
        self.sweep(info(name), problem, tail);
        Ok(())
    }

    /// The same elements in `format`: where they are if they have it, and else in a dense copy.
    fn view_as(&mut self, from: &View, shape: &[usize], format: Format) -> Result<View> {
        if self.format(from.buffer) == format {
            return Ok(from.clone());
        }
        // What is only repeated is copied once.
        let shape: Vec<usize> =
            shape.iter().zip(&from.at.strides).map(|(&len, &stride)| if stride == 0 { 1 } else { len }).collect();
        let at = Affine::dense(&shape, &Vec::from_iter(0..shape.len()));
        let to = View { buffer: self.temporary(format, shape.iter().product()), at };
        let mut body = storing(&shape, Instr::Load(from.clone()), to.clone());
        body.tidy();
        self.run_loop("convert", &body)?;
        Ok(to)
    }

    fn image_as(&mut self, image: Image, len: usize, format: Format) -> Result<Image> {
        let View { buffer, at } = self.view_as(&view(image.buffer, image.offset, &[1]), &[len], format)?;
        Ok(Image { buffer, offset: at.offset })
    }

    fn matmul(&mut self, batch: &[usize], [m, k, n]: [usize; 3], a: &View, b: &View) -> Problem {
        let (a_strides, b_strides) = (&a.at.strides, &b.at.strides);
        let (mut outer, mut axes) = (batch.len(), [RowAxis::SINGLE; 3]);
        axes[2] = RowAxis { len: m, source: a_strides[outer], target: 1 };
        // Matrices that meet the same weights are more rows of one product.
        let mut rows = m;
        for axis in [1, 0] {
            if outer > 0 && (b_strides[outer - 1] == 0 || batch[outer - 1] == 1) {
                outer -= 1;
                axes[axis] = RowAxis { len: batch[outer], source: a_strides[outer], target: rows };
                rows *= batch[outer];
            }
        }
        let start = |view: &View, index| view.at.offset + offset_of(index, &batch[..outer], &view.at.strides[..outer]);
        let instance =
            |index| Instance { source: start(a, index), weights: start(b, index), corner: [index * rows, 0] };
        let mut instances: Vec<_> = (0..batch[..outer].iter().product()).map(instance).collect();

        let strides = [b_strides[batch.len()], b_strides[batch.len() + 1]];
        let mut weights = Weights::Strided { buffer: b.buffer, strides };
        let format = self.format(a.buffer);
        if self.is_reused(b) || rows > 2 * MAX_ROWS || format.is_narrow() {
            let (mut starts, mut numbers) = (Vec::new(), HashMap::new());
            for instance in &mut instances {
                instance.weights = *numbers.entry(instance.weights).or_insert_with(|| {
                    starts.push(instance.weights);
                    starts.len() - 1
                });
            }
            let (shape, strides, panel) = ([n, k, 1, 1], [strides[1], strides[0], 0, 0], self.tiling(format).panel);
            let size;
            (weights, size) = self.pack(Packing::new(b.buffer, starts, shape, strides, panel), format);
            instances.iter_mut().for_each(|instance| instance.weights *= size);
        }
        let (step, grids) = (a_strides[batch.len() + 1], vec![Grid::plain(axes, [0], padded_run(k, format))]);
        Problem { operation: Operation::Multiply(weights), source: a.buffer, step, grids, instances, columns: n }
    }

    fn conv(&mut self, conv: &Conv, mut input: Image, weight: &View, format: Format) -> Result<Problem> {
        let (run, mut window) = (conv.in_channels / conv.groups, conv.window);
        if conv.groups == 1
            && run < FEW_CHANNELS
            && window.dilation[1] == 1
            && window.kernel[1] > 1
            && window.is_padded()
        {
            (input, window) = self.pad(input, conv, run, format)?;
        } else {
            input = self.image_as(input, conv.batch * window.input[0] * window.input[1] * conv.in_channels, format)?;
        }
        let grids = vec![Grid::forward(&window, conv.batch, conv.in_channels, run, false)];
        let strides = [0, 1, 2, 3].map(|axis| weight.at.strides[axis]);
        Ok(self.convolve(conv, input, grids, weight, strides, conv.out_channels / conv.groups))
    }

    fn input_grad(&mut self, conv: &Conv, grad: Image, weight: &View) -> Problem {
        let grids = Grid::backward(&conv.window, conv.batch, conv.out_channels, conv.out_channels / conv.groups);
        let strides = [1, 0, 2, 3].map(|axis| weight.at.strides[axis]);
        self.convolve(conv, grad, grids, weight, strides, conv.in_channels / conv.groups)
    }

    /// `strides` are the weight's along one group's `columns`, along a run, and over the window.
    fn convolve(
        &mut self,
        conv: &Conv,
        source: Image,
        mut grids: Vec<Grid>,
        weight: &View,
        mut strides: [usize; 4],
        columns: usize,
    ) -> Problem {
        let ([height, width], run, format) = (conv.window.kernel, grids[0].run, self.format(source.buffer));
        let (mut groups, mut columns, mut panel) = (conv.groups, columns, self.tiling(format).panel);
        let group_stride = conv.out_channels / groups * weight.at.strides[0];
        if conv.is_depthwise() {
            (groups, columns, panel, strides[0]) = (1, groups, LANEWISE_PANEL, group_stride);
        }
        let starts = (0..groups).map(|group| weight.at.offset + group * group_stride).collect();
        let mut packing = Packing::new(weight.buffer, starts, [columns, run, height, width], strides, panel);
        packing.tap_places = Packing::places_in(&grids, height * width);
        if let ([grid], false) = (&mut grids[..], conv.is_depthwise()) {
            grid.join_taps(width);
            (packing.run, grid.run) = (grid.run, padded_run(grid.run, format));
        }
        let (weights, size) = self.pack(packing, format);
        let instance = |group| Instance {
            source: source.offset + group * run,
            weights: group * size,
            corner: [0, group * columns],
        };
        let operation = if conv.is_depthwise() { Operation::Depthwise(weights) } else { Operation::Multiply(weights) };
        Problem {
            operation,
            source: source.buffer,
            step: 1,
            grids,
            instances: (0..groups).map(instance).collect(),
            columns,
        }
    }

    /// Copies a convolution's input into zeros, with its pixels `pitch` apart. The new window has no padding.
    pub(super) fn pad(&mut self, input: Image, conv: &Conv, pitch: usize, format: Format) -> Result<(Image, Window)> {
        let Conv { batch, in_channels: channels, window, .. } = *conv;
        let [height, width] = [0, 1].map(|axis| window.reach(axis).max(window.pad[axis] + window.input[axis]));
        let ([top, left], [rows, columns]) = (window.pad, window.input);
        let buffer = self.temporary(format, batch * height * width * pitch);
        let (line, image) = (width * pitch, height * width * pitch);

        // The borders above, below, left and right.
        let zero = Instr::Const(Scalar::Float(0.0));
        for (offset, lines, len) in [
            (0, 1, top * line),
            ((top + rows) * line, 1, (height - top - rows) * line),
            (top * line, rows, left * pitch),
            (top * line + (left + columns) * pitch, rows, (width - left - columns) * pitch),
        ] {
            if len > 0 {
                self.run_loop(
                    "pad",
                    &storing(&[batch, lines, len], zero.clone(), view(buffer, offset, &[image, line, 1])),
                )?;
            }
        }
        let (pixels, run) = if pitch == channels { (1, columns * channels) } else { (columns, channels) };
        let from = view(input.buffer, input.offset, &[rows * columns * channels, columns * channels, channels, 1]);
        let to = view(buffer, top * line + left * pitch, &[image, line, pitch, 1]);
        self.run_loop("pad", &storing(&[batch, rows, pixels, run], Instr::Load(from), to))?;
        Ok((Image { buffer, offset: 0 }, Window { input: [height, width], pad: [0; 2], ..window }))
    }
}

/// Codes are taken in whole groups. Those past the end of a run meet weights of zero.
fn padded_run(run: usize, format: Format) -> usize {
    if matches!(format, Format::I8(_)) { run.next_multiple_of(GROUP) } else { run }
}

pub fn view(buffer: BufferId, offset: usize, strides: &[usize]) -> View {
    View { buffer, at: Affine { offset, strides: strides.to_vec() } }
}

/// A loop that only stores one f32 value.
pub fn storing(shape: &[usize], instr: Instr, view: View) -> Loop {
    let axes = shape.iter().map(|&len| Axis { len, reduced: false }).collect();
    Loop { axes, values: vec![Typed { instr, dtype: DType::F32 }], stores: vec![Store { view, value: 0 }] }
}

fn pooling(operation: Operation, source: Image, grids: Vec<Grid>, pool: &Pool) -> Problem {
    let instances = vec![Instance { source: source.offset, ..Instance::default() }];
    Problem { operation, source: source.buffer, step: 1, grids, instances, columns: pool.channels }
}

fn window_name(name: &str, batch: usize, channels: usize, window: &Window) -> String {
    let Window { input: [height, width], kernel, stride, .. } = window;
    format!("{name} {}x{}/{} of [{batch}, {height}, {width}, {channels}]", kernel[0], kernel[1], stride[1])
}

fn pool_name(name: &str, pool: &Pool) -> String {
    window_name(name, pool.batch, pool.channels, &pool.window)
}

pub fn conv_name(name: &str, conv: &Conv) -> String {
    let groups = if conv.groups > 1 { format!(" in {} groups", conv.groups) } else { String::new() };
    format!("{} to {}{groups}", window_name(name, conv.batch, conv.in_channels, &conv.window), conv.out_channels)
}
