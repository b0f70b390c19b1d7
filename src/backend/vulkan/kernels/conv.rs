//! Convolutions, and the gradients of their inputs.

use super::sweep::{AXES, Sweep, flatten};
use super::target::MAX_TERMS;
use super::task::Task;
use super::text::{Digit, count, dense, digit, each, fill, shape, widest};
use super::tile::{Bounds, MAX_TURN, Piece, Side, Tile, all_of, even_extent, place, sum};
use super::{Builder, SUBGROUP, Target};
use crate::Result;
use crate::backend::vulkan::memory::ZERO_BYTES;
use crate::compile::{Affine, Conv, Image, Loop, View};

// A pointer into the padding walks through the zeros for as long as one part of a sum lasts, which is rounded up to
// whole turns.
const _: () = assert!((MAX_TERMS + MAX_TURN) * size_of::<f32>() <= ZERO_BYTES);

/// What a lane spends on its pointers, and on starting a loop, for each tap or row of taps.
const TAP_INSTRUCTIONS: usize = 40;

/// A weight as each group's matrix for each tap, whichever way the convolution runs.
struct Filter<'a> {
    view: &'a View,
    groups: usize,
    /// Channels that a target channel sums over, and the weight's stride along them.
    depth: (usize, usize),
    /// Target channels in a group, and the weight's stride along them.
    columns: (usize, usize),
    group_stride: usize,
}

/// A name such as `conv 1x56x56 64>128 3x3/2x2`.
pub fn describe(kind: &str, conv: &Conv) -> String {
    let Conv { batch, in_channels, out_channels, groups, window } = *conv;
    let stride = if window.stride == [1, 1] { String::new() } else { format!("/{}", shape(&window.stride)) };
    let groups = if groups == 1 { String::new() } else { format!(" in {groups} groups") };
    let (image, kernel) = (shape(&[batch, window.input[0], window.input[1]]), shape(&window.kernel));
    format!("{kind} {image} {in_channels}>{out_channels} {kernel}{stride}{groups}")
}

impl Builder {
    pub(super) fn conv(&mut self, conv: &Conv, backward: bool, image: Image, weight: &View, tail: &Loop) -> Result<()> {
        let name = describe(if backward { "conv input grad" } else { "conv" }, conv);
        let mut task = Task { flops: conv.flops(), ..Task::new(name) };
        if conv.is_depthwise() {
            return self.depthwise(task, conv, Sweep::new(conv.window, backward)?, image, weight, tail);
        }
        let filter = Filter::new(conv, weight, backward);
        let (depth, columns) = (filter.depth.0, filter.columns.0);
        let (batch, window) = match flatten(conv.batch, conv.window) {
            // So few pixels would leave most lanes idle.
            Some(row) if conv.groups == 1 && row.input[1] < 2 * SUBGROUP => {
                let a = View { buffer: image.buffer, at: Affine { offset: image.offset, strides: vec![depth, 1] } };
                let b = filter.part(0, vec![filter.depth.1, filter.columns.1]);
                return self.matmul(&[], [row.input[1], depth, columns], &a, &b, tail, conv.flops());
            }
            Some(row) => (1, row),
            None => (conv.batch, conv.window),
        };
        let sweep = Sweep::new(window, backward)?;

        let halves = [self.packs_half(weight.buffer), self.is_half(image.buffer)];
        let (mut tile, strip) = choose(&sweep, batch, &filter, widest([depth, image.offset]), halves, &self.target);
        let extent = tile.uniform.lines;
        let packed = self.pack_panels(&filter, window.kernel, extent)?;
        tile.uniform.slot = task.hot_input(packed, 0);
        tile.lane.slot = task.hot_input(image.buffer, image.offset);

        let position = strips(&sweep, batch, strip);
        let (lanes, blocks) = self.target.workgroups(count(&position));
        let (panels, taps) = (columns.div_ceil(extent), window.taps());
        let phases = sweep.phases[0] * sweep.phases[1];
        let invocations = conv.groups * phases * blocks * panels * lanes;
        let terms = self.target.part_len(invocations, taps * depth, tile.instructions().div_ceil(phases));
        let part_len = terms.div_ceil(taps).next_multiple_of(tile.turn(depth));
        let parts = depth.div_ceil(part_len);
        let grid = [
            digit("team", conv.groups),
            digit("part", parts),
            digit("block", blocks),
            digit("phase_y", sweep.phases[0]),
            digit("phase_x", sweep.phases[1]),
            digit("panel", panels),
        ];
        let (tail, then) = self.split_core(tail, parts);
        let channels = conv.groups * depth;
        let row_len = window.kernel[1] * depth;
        let row = match tile.bounds {
            Some(_) => row_pointers(&sweep, &tile, depth) + &tile.product(&mut task, row_len, row_len),
            None => sweep
                .taps(1, pointers(&sweep, &tile, strip, depth, channels) + &tile.product(&mut task, depth, part_len)),
        };
        let place = place(&grid, lanes, &position);
        let tail = self.tail(&mut task, &tail, &pieces(&sweep, &tile, strip, columns))?;
        task.body = fill!(
            "conv",
            place,
            part_len,
            image = tile.lane.slot,
            image_len = sweep.sources[0] * sweep.sources[1] * channels,
            depth,
            lane_width = tile.lane.width,
            weights = tile.uniform.slot,
            panels,
            panel_len = taps * depth * extent,
            extent,
            uniform_width = tile.uniform.width,
            sums = tile.sums(),
            taps = sweep.taps(0, row),
            finish = fill!("finish", address = "word(0u)", place, items = count(&position), tail),
        );
        self.push_core(Task { lanes, groups: count(&grid), ..task }, then)
    }

    /// Packs a weight as [group, panel, tap, depth, `extent`], the order in which it is read. What the last panel
    /// lacks stays undefined, and reaches only sums that are not stored.
    fn pack_panels(&mut self, filter: &Filter, kernel: [usize; 2], extent: usize) -> Result<usize> {
        let ((depth, depth_stride), (columns, column_stride)) = (filter.depth, filter.columns);
        let lens = |panels: usize, extent: usize| [filter.groups, panels, kernel[0], kernel[1], depth, extent];
        let all = lens(columns.div_ceil(extent), extent);
        let (buffer, strides) = (self.packed(filter.view.buffer, all.iter().product()), dense(&all));
        let taps = &filter.view.at.strides[2..];
        let from = vec![filter.group_stride, extent * column_stride, taps[0], taps[1], depth_stride, column_stride];
        for (first, panels, width) in [(0, columns / extent, extent), (columns / extent, 1, columns % extent)] {
            if panels * width > 0 {
                let to = View { buffer, at: Affine { offset: first * strides[1], strides: strides.clone() } };
                self.pack(&lens(panels, width), &filter.part(first * from[1], from.clone()), &to)?;
            }
        }
        Ok(buffer)
    }
}

impl<'a> Filter<'a> {
    fn new(conv: &Conv, view: &'a View, backward: bool) -> Self {
        let outputs = (conv.out_channels / conv.groups, view.at.strides[0]);
        let inputs = (conv.in_channels / conv.groups, view.at.strides[1]);
        let (depth, columns) = if backward { (outputs, inputs) } else { (inputs, outputs) };
        Self { view, groups: conv.groups, depth, columns, group_stride: outputs.0 * outputs.1 }
    }

    fn part(&self, skipped: usize, strides: Vec<usize>) -> View {
        View { buffer: self.view.buffer, at: Affine { offset: self.view.at.offset + skipped, strides } }
    }
}

/// The tile that should finish soonest, its slots still to be set, and the height and width of a lane's strip. A
/// load holds `width` channels of a pixel. `halves` says whether the weight, and the image, are F16.
fn choose(
    sweep: &Sweep,
    batch: usize,
    filter: &Filter,
    width: usize,
    halves: [bool; 2],
    target: &Target,
) -> (Tile, [usize; 2]) {
    let (depth, columns) = (filter.depth.0, filter.columns.0);
    let step = if depth < 4 { depth } else { width };
    let choices = (1..=target.tile.lane).rev().flat_map(|pixels| {
        let lines = even_extent(columns, target.uniform_extent(pixels, step), if columns < 3 { 1 } else { 4 });
        let vector = if halves[0] && lines.is_multiple_of(8) { 8 } else { widest([lines]) };
        let uniform =
            Side { slot: 0, is_half: halves[0], lines, across: Some(1), along: lines, width: vector, by_terms: false };
        let lane = Side { slot: 0, is_half: halves[1], lines: pixels, across: None, along: 1, width, by_terms: true };
        // The loops over the taps hold registers too, which leaves no room for a second round's pixels.
        let has_loops = sweep.window.taps() > 1 || sweep.phases != [1, 1];
        let is_tight = has_loops && pixels * width > 2 * target.tile.lane && !halves[1];
        let rounds = if is_tight { 1 } else { target.tile.rounds.min(MAX_TERMS / (sweep.window.taps() * step)) };
        let by_taps = |strip| (Tile { step, ..Tile::new(uniform, lane, rounds) }, strip);
        // With few channels a tap is too short for a loop. But a row of taps lies in one run, which neighbouring
        // pixels share.
        let by_rows = (depth < 4 && filter.groups == 1 && sweep.is_contiguous()).then(|| {
            let bounds = Bounds { across: sweep.jump[1] * depth, along: 1, limit: sweep.sources[1] * depth };
            let lane = Side { across: Some(bounds.across), width: 1, ..lane };
            (Tile { step, bounds: Some(bounds), ..Tile::new(uniform, lane, target.tile.rounds) }, [1, pixels])
        });
        let row_len = sweep.window.kernel[1] * depth;
        let by_rows = by_rows.filter(|(tile, _)| tile.turn(row_len) == row_len);
        [[1, pixels], [pixels, 1]].map(by_taps).into_iter().chain(by_rows)
    });
    let time = |(tile, strip): &(Tile, [usize; 2])| {
        let panels = filter.groups * sweep.phases[0] * sweep.phases[1] * columns.div_ceil(tile.uniform.lines);
        let loops = if tile.bounds.is_some() { 1 } else { sweep.window.kernel[1] };
        // Neighbouring pixels share most of a row's loads.
        let shared = if tile.bounds.is_some() { 3 * (tile.lane.lines - 1) } else { 0 };
        let row = sweep.window.kernel[1] * depth * (tile.instructions() - shared) + loops * TAP_INSTRUCTIONS;
        target.time(panels, count(&strips(sweep, batch, *strip)), row)
    };
    choices.min_by_key(time).expect("a tile has at least one line")
}

/// The coordinates of the strips of one phase.
fn strips(sweep: &Sweep, batch: usize, strip: [usize; 2]) -> [Digit; 3] {
    let [y, x] = [0, 1].map(|axis| digit(AXES[axis], sweep.steps(axis).div_ceil(strip[axis])).by(strip[axis]));
    [digit("image", batch), y, x]
}

/// How far pixel `line` of a strip lies from the first, along each axis.
fn displacement(strip: [usize; 2], line: usize) -> [usize; 2] {
    strip.map(|len| line % len)
}

/// Declares the tile's pointers for one tap. A pixel in the padding points at the zeros that start its pool.
fn pointers(sweep: &Sweep, tile: &Tile, strip: [usize; 2], depth: usize, channels: usize) -> String {
    let [height, width] = sweep.sources;
    let lines = each(0..tile.lane.lines, |line| {
        let moved = displacement(strip, line);
        let [y, x] = [0, 1].map(|axis| format!("source_{} + {}u", AXES[axis], moved[axis] * sweep.jump[axis]));
        let at = format!("pixels + (({y}) * {width}u + {x}) * {}u", channels / tile.lane.width);
        format!("var l{line} = select(0u, {at}, ({y} < {height}u) & ({x} < {width}u));\n")
    });
    let tap_len = depth * tile.uniform.lines / tile.uniform.width;
    format!("{lines}var u = weights + (tap_y * {}u + tap_x) * {tap_len}u;\n", sweep.window.kernel[1])
}

/// Declares the tile's pointers for a whole row of taps, and how far along its row of the image the first lies.
fn row_pointers(sweep: &Sweep, tile: &Tile, depth: usize) -> String {
    let ([height, width], window) = (sweep.sources, sweep.window);
    let row_len = window.kernel[1] * depth * tile.uniform.lines / tile.uniform.width;
    fill!("tap_row", height, width, depth, jump = sweep.jump[1], pad = window.pad[1], row_len)
}

fn pieces(sweep: &Sweep, tile: &Tile, strip: [usize; 2], columns: usize) -> Vec<Piece> {
    let (extent, [height, width]) = (tile.uniform.lines, sweep.targets);
    let run = widest([columns, extent]);
    let mut pieces = Vec::new();
    for line in 0..tile.lane.lines {
        let moved = displacement(strip, line);
        let [y, x] =
            [0, 1].map(|axis| format!("({0} + {1}u) * {2}u + phase_{0}", AXES[axis], moved[axis], sweep.phases[axis]));
        let overhangs = |axis: usize| !sweep.targets[axis].is_multiple_of(strip[axis] * sweep.phases[axis]);
        for first in (0..extent).step_by(run) {
            let column = format!("panel * {extent}u + {first}u");
            pieces.push(Piece {
                guard: all_of([
                    (overhangs(0), format!("{y} < {height}u")),
                    (overhangs(1), format!("{x} < {width}u")),
                    (first > (columns - 1) % extent, format!("{column} < {columns}u")),
                ]),
                position: vec![
                    "part".to_owned(),
                    format!("(image * {height}u + {y}) * {width}u + {x}"),
                    format!("team * {columns}u + {column}"),
                ],
                values: (first..first + run).map(|row| sum(row, line)).collect(),
            });
        }
    }
    pieces
}
