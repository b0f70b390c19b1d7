//! Work along lines whose elements depend on each other: scatter, running sums and sorting.

use super::Builder;
use super::program::type_of;
use super::target::MAX_TERMS;
use super::task::{Access, Task};
use super::text::{axes, decompose, dense, fill, offset, shape};
use crate::compile::{Affine, Lines, View};
use crate::graph::DType;

/// Runs that one round of a sort merges.
const SORT_WAYS: usize = 16;

/// A view of lines, as a kernel sees it.
struct Cursor {
    slot: usize,
    /// The address of the line at `p0`, `p1` and so on.
    start: String,
    step: usize,
}

impl Cursor {
    /// The lines from element `first` on.
    fn new(task: &mut Task, lines: &Lines, view: &View, first: usize, written: bool) -> Self {
        let step = view.at.strides[lines.outer.len()];
        let place = if written { Task::output } else { Task::input };
        let slot = place(task, view.buffer, view.at.offset + first * step);
        Self { slot, start: offset(&format!("base({slot}u)"), &lines.outer, &view.at.strides), step }
    }

    fn load(&self, task: &mut Task) -> String {
        task.access(self.slot, Access::Load(1))
    }

    fn store(&self, task: &mut Task) -> String {
        task.access(self.slot, Access::Store(1))
    }
}

impl Builder {
    pub(super) fn scatter(&mut self, lines: &Lines, add: bool, index: &View, source: &View, target: &View) {
        let element = type_of(self.buffers[target.buffer].dtype);
        let last = self.buffers[target.buffer].len.saturating_sub(1 + target.at.offset);
        for first in (0..lines.len).step_by(MAX_TERMS) {
            let (mut task, count, position) = self.lines_task("scatter", lines, 1);
            let [index, source] = [index, source].map(|view| Cursor::new(&mut task, lines, view, first, false));
            let target = Cursor::new(&mut task, lines, target, 0, true);
            task.body = fill!(
                "scatter",
                lanes = task.lanes,
                lines = count,
                position,
                len = MAX_TERMS.min(lines.len - first),
                add,
                element,
                index = index.start,
                index_step = index.step,
                load_index = index.load(&mut task),
                source = source.start,
                source_step = source.step,
                load_source = source.load(&mut task),
                origin = format!("base({}u)", target.slot),
                last,
                target = target.start,
                target_step = target.step,
                load_target = target.load(&mut task),
                store = target.store(&mut task),
            );
            self.push(task);
        }
    }

    pub(super) fn scan(&mut self, lines: &Lines, input: &View, output: &View) {
        let element = type_of(self.buffers[output.buffer].dtype);
        for first in (0..lines.len).step_by(MAX_TERMS) {
            let (mut task, count, position) = self.lines_task("scan", lines, 1);
            let input = Cursor::new(&mut task, lines, input, first, false);
            let output = Cursor::new(&mut task, lines, output, first, true);
            task.body = fill!(
                "scan",
                lanes = task.lanes,
                lines = count,
                position,
                len = MAX_TERMS.min(lines.len - first),
                carry = first > 0,
                element,
                input = input.start,
                input_step = input.step,
                load_input = input.load(&mut task),
                output = output.start,
                output_step = output.step,
                load_output = output.load(&mut task),
                store = output.store(&mut task),
            );
            self.push(task);
        }
    }

    pub(super) fn sort(&mut self, lines: &Lines, descending: bool, input: &View, output: &View) {
        let key = if self.buffers[input.buffer].dtype.is_float() { "float_key" } else { "as_int" };
        let lens = [&lines.outer[..], &[lines.len]].concat();
        // The positions in the order that the last round left them in.
        let mut order: Option<View> = None;
        let mut run = 1;
        while order.is_none() || run < lines.len {
            let block = (run * SORT_WAYS).min(lines.len);
            let sorted = if block == lines.len {
                output.clone()
            } else {
                let buffer = self.temporary(DType::I32, lens.iter().product());
                View { buffer, at: Affine { offset: 0, strides: dense(&lens) } }
            };
            let (mut task, items, position) = self.lines_task("sort", lines, lines.len);
            let input = Cursor::new(&mut task, lines, input, 0, false);
            let output = Cursor::new(&mut task, lines, &sorted, 0, true);
            let before = order.map(|view| Cursor::new(&mut task, lines, &view, 0, false));
            let [own, other] = ["i", "middle"].map(|at| match &before {
                Some(before) => format!("{}({} + {at})", before.load(&mut task), before.start),
                None => at.to_owned(),
            });
            task.body = fill!(
                "sort",
                lanes = task.lanes,
                items,
                position,
                len = lines.len,
                run,
                block,
                own,
                other,
                key,
                before = if descending { ">" } else { "<" },
                input = input.start,
                input_step = input.step,
                load_key = input.load(&mut task),
                output = output.start,
                output_step = output.step,
                store = output.store(&mut task),
            );
            self.push(task);
            (order, run) = (Some(sorted), block);
        }
    }

    /// A task with this many invocations for each line, their number in all, and the coordinates of line `line`.
    fn lines_task(&self, kind: &str, lines: &Lines, per_line: usize) -> (Task, usize, String) {
        let items = lines.outer.iter().product::<usize>() * per_line;
        let (lanes, groups) = self.target.workgroups(items);
        let name = format!("{kind} {}", shape(&[&lines.outer[..], &[lines.len]].concat()));
        (Task { lanes, groups, ..Task::new(name) }, items, decompose("line", &axes(&lines.outer)))
    }
}
