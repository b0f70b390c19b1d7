//! The gradient of a convolution's weight.

use super::Builder;
use super::conv::describe;
use super::split::store_tile;
use super::sweep::flatten;
use super::task::Task;
use super::text::{count, digit, fill, widest};
use super::tile::{Bounds, Piece, Side, Tile, all_of, even_extent, place, sum};
use crate::Result;
use crate::compile::{Affine, BufferId, Conv, Image, View};

impl Builder {
    pub(super) fn weight_grad(&mut self, conv: &Conv, input: Image, grad: Image, output: BufferId) -> Result<()> {
        let mut task = Task { flops: conv.flops(), ..Task::new(describe("conv weight grad", conv)) };
        let (batch, window) = flatten(conv.batch, conv.window).map_or((conv.batch, conv.window), |row| (1, row));
        // A depthwise gradient is the diagonal of a dense one: a single row, in which lanes take the channels.
        let diagonal = conv.is_depthwise();
        let groups = if diagonal { 1 } else { conv.groups };
        let (outputs, depth, taps) = (conv.out_channels / conv.groups, conv.in_channels / groups, window.taps());

        let width = widest([self.target.tile.lane, depth, input.offset, if diagonal { grad.offset } else { 0 }]);
        let (slot, along) = (task.hot_input(input.buffer, input.offset), window.stride[1] * conv.in_channels);
        let lane = Side {
            slot,
            is_half: self.is_half(input.buffer),
            lines: width,
            across: Some(1),
            along,
            width,
            by_terms: false,
        };
        let (slot, is_half) = (task.hot_input(grad.buffer, grad.offset), self.is_half(grad.buffer));
        let mut uniform = Side { slot, is_half, along: conv.out_channels, ..lane };
        if !diagonal {
            let most = self.target.uniform_extent(width, 1);
            uniform.width = widest([outputs, grad.offset, most]);
            uniform.lines = even_extent(outputs, most, uniform.width);
        }
        let bounds =
            window.is_padded().then_some(Bounds { across: 0, along: window.stride[1], limit: window.input[1] });
        let tile = Tile { diagonal, bounds, ..Tile::new(uniform, lane, self.target.tile.rounds) };

        let position = [digit("tap", taps), digit("channel", depth / width).by(width)];
        let (lanes, blocks) = self.target.workgroups(count(&position));
        let panels = outputs.div_ceil(tile.rows());
        // A part is a band of whole rows or, where rows are long, a segment of one.
        let (rows, row_len) = (batch * window.output[0], window.output[1]);
        let terms = self.target.part_len(groups * panels * blocks * lanes, rows * row_len, tile.instructions());
        let (band_len, part_len) = ((terms / row_len).max(1), terms.next_multiple_of(tile.turn(row_len)).min(row_len));
        let (bands, segments) = (rows.div_ceil(band_len), row_len.div_ceil(part_len));
        let grid = [
            digit("band", bands),
            digit("segment", segments),
            digit("team", groups),
            digit("block", blocks),
            digit("panel", panels),
        ];

        let result = View { buffer: output, at: Affine { offset: 0, strides: vec![depth * taps, 1, taps] } };
        let (tail, then) = self.split_core(&store_tile(&[groups * outputs, taps, depth], result), bands * segments);
        let repeated = panels * tile.rows() - outputs;
        let piece = |row: usize| Piece {
            guard: all_of([(row < repeated, format!("uniform_start + {row}u >= uniform_new"))]),
            position: ["part", &format!("team * {outputs}u + uniform_start + {row}u"), "tap", "channel"]
                .map(str::to_owned)
                .to_vec(),
            values: (0..width).map(|line| sum(row, line)).collect(),
        };
        // A panel that would overhang is moved back.
        let place = place(&grid, lanes, &position)
            + &format!("let uniform_new = panel * {}u;\n", tile.rows())
            + &format!("let uniform_start = min(uniform_new, {}u);\n", outputs - tile.rows())
            + &format!("let part = band * {segments}u + segment;\n");
        let tail = self.tail(&mut task, &tail, &(0..tile.rows()).map(piece).collect::<Vec<_>>())?;
        let last_down = (window.output[0] - 1) * window.stride[0];
        let input_row = window.input[1] * conv.in_channels / width;
        task.body = fill!(
            "weight_grad",
            place,
            last_down,
            next_row = window.stride[0] * input_row,
            next_image = window.input[0].wrapping_sub(last_down).wrapping_mul(input_row),
            part_len,
            band_len,
            rows,
            kernel_x = window.kernel[1],
            dilation_y = window.dilation[0],
            dilation_x = window.dilation[1],
            pad_y = window.pad[0],
            pad_x = window.pad[1],
            stride_y = window.stride[0],
            stride_x = window.stride[1],
            input_y = window.input[0],
            input_x = window.input[1],
            output_y = window.output[0],
            grad = uniform.slot,
            out_channels = conv.out_channels,
            grad_channel = if diagonal { "channel".to_owned() } else { format!("team * {outputs}u + uniform_start") },
            uniform_width = uniform.width,
            row_step = row_len * conv.out_channels / uniform.width,
            input = lane.slot,
            depth,
            lane_width = width,
            pixel_step = conv.in_channels / width,
            sums = tile.sums(),
            product = tile.product(&mut task, row_len, part_len),
            finish = fill!("finish", address = "grads", place, items = count(&position), tail),
        );
        self.push_core(Task { lanes, groups: count(&grid), ..task }, then)
    }
}
