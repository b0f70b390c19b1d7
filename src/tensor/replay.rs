//! Replays traces: finds the one that fits the arguments, or makes it.

use std::time::Duration;

use super::binding::Trace;
use super::context::Context;
use super::trace::{self, Capture, Origin};
use super::{Tensor, room};
use crate::backend::{Executable, Phase, StepInfo};
use crate::device::{Program, Tuning, too_little_for};
use crate::error::bail;
use crate::{Device, Result};

/// Traces that one body keeps. Each has an arena of its own.
const MAX_TRACES: usize = 8;

type Body<'a> = dyn FnMut(&[Tensor]) -> Result<Vec<Tensor>> + 'a;

/// The traces of one body.
#[derive(Default)]
pub struct Replay {
    /// Most recently used first.
    traces: Vec<Trace>,
    results: Vec<Tensor>,
    profiles: bool,
}

impl Replay {
    /// Runs the trace that fits `arguments`, first tracing `body` if there is none. Inside another trace it just
    /// calls `body`.
    pub fn run(
        &mut self,
        arguments: &[&Tensor],
        mut body: impl FnMut(&[Tensor]) -> Result<Vec<Tensor>>,
    ) -> Result<&[Tensor]> {
        self.results.clear();
        if trace::current().is_some() {
            self.results = body(&arguments.iter().copied().cloned().collect::<Vec<_>>())?;
            return Ok(&self.results);
        }
        self.bring_forward(arguments, &mut body)?;
        let trace = &mut self.traces[0];
        if self.profiles {
            trace.program.executable.profile();
        }
        trace.run(arguments)?;
        self.results.extend(trace.results());
        Ok(&self.results)
    }

    /// Traces and loads `body`, and runs nothing.
    pub fn record(arguments: &[&Tensor], body: &mut Body) -> Result<Trace> {
        if trace::current().is_some() {
            bail!(Trace, "a plan cannot be recorded inside another; call its body there instead");
        }
        let mut replay = Self::default();
        replay.bring_forward(arguments, body)?;
        Ok(replay.traces.swap_remove(0))
    }

    /// Makes the trace that fits `arguments` the first.
    fn bring_forward(&mut self, arguments: &[&Tensor], body: &mut Body) -> Result<()> {
        let context = Context::current();
        if context.grad && arguments.iter().any(|argument| argument.requires_grad()) {
            bail!(
                Trace,
                "gradients cannot flow back to an argument of a compiled body; detach it, or capture it in the closure"
            );
        }
        let found = match self.traces.iter().position(|trace| trace.context == context && trace.fits(arguments)) {
            Some(found) => found,
            None => {
                self.traces.truncate(MAX_TRACES - 1);
                let (capture, device, program, bytes) = load(arguments, &mut *body)?;
                // Each of the other traces has an arena, and can be made again.
                if too_little_for(bytes).is_some() {
                    self.traces.clear();
                    room::check(bytes, arguments, |smaller| Ok(load(smaller, &mut *body)?.3))?;
                }
                self.traces.push(Trace::new(capture, device, program, arguments)?);
                self.traces.len() - 1
            }
        };
        self.traces[..=found].rotate_right(1);
        Ok(())
    }

    /// The plan that [`run`](Self::run) would make, to look at.
    pub fn plan(
        arguments: &[&Tensor],
        body: impl FnOnce(&[Tensor]) -> Result<Vec<Tensor>>,
    ) -> Result<Box<dyn Executable>> {
        let Capture { graph, origins, device, precision, .. } = trace::capture(arguments, body)?;
        let usages: Vec<_> = origins.iter().map(Origin::usage).collect();
        Ok(device.unwrap_or_else(Device::cpu).place(&graph, &usages, precision)?.executable)
    }

    /// Times the plan that [`run`](Self::run) would make, in each way that it can be run.
    pub fn tune(arguments: &[&Tensor], body: impl FnOnce(&[Tensor]) -> Result<Vec<Tensor>>) -> Result<Tuning> {
        let Capture { graph, origins, device, precision, .. } = trace::capture(arguments, body)?;
        let usages: Vec<_> = origins.iter().map(Origin::usage).collect();
        device.unwrap_or_else(Device::cpu).tune(&graph, &usages, precision)
    }

    /// Has its plans time their steps from now on.
    pub fn profile(&mut self) {
        self.profiles = true;
    }

    /// What the last run took, without the copies of its arguments and results.
    pub fn busy(&self) -> Duration {
        self.traces.first().map_or(Duration::ZERO, |trace| trace.busy)
    }

    /// The plan that ran last.
    pub fn latest(&self) -> Option<&dyn Executable> {
        self.traces.first().map(|trace| trace.program.executable.as_ref())
    }

    /// The steps of the plan that ran last.
    pub fn steps(&self, phase: Phase) -> Vec<StepInfo> {
        self.latest().map(|plan| plan.steps(phase)).unwrap_or_default()
    }
}

/// Traces and compiles `body`, and counts the memory that it will take.
fn load(
    arguments: &[&Tensor],
    body: impl FnOnce(&[Tensor]) -> Result<Vec<Tensor>>,
) -> Result<(Capture, Device, Program, usize)> {
    let capture = trace::capture(arguments, body)?;
    let (device, usage) =
        (capture.device.clone().unwrap_or_else(Device::cpu), capture.origins.iter().map(Origin::usage));
    let program = device.place_safely(&capture.graph, &usage.collect::<Vec<_>>(), capture.precision)?;
    let bytes = room::needed(&capture, &program);
    Ok((capture, device, program, bytes))
}
