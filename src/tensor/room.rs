//! Refuses a plan that the machine has no memory for, before any of it is taken.
//!
//! Linux grants memory that it does not have, and kills the program when the pages are first touched.

use super::trace::{Capture, Origin};
use super::{Tensor, checked};
use crate::compile::Usage;
use crate::device::{Program, too_little_for};
use crate::error::error;
use crate::graph::Memory;
use crate::{Error, Result};

/// A batch that is suggested takes at most this share of the memory. A run needs some for its data and validation.
const SHARE: f64 = 0.75;

/// What a trace's first run will take beyond what is held now.
pub(super) fn needed(capture: &Capture, program: &Program) -> usize {
    let Capture { graph, origins, results, .. } = capture;
    let is_new = |origin: &Origin| match origin {
        Origin::Tensor { tensor, usage } => tensor.stored().data().is_none_or(|data| {
            !program.can_read(&data) || matches!(usage, Usage::Updated(_)) && data.memory() == Memory::File
        }),
        _ => !program.is_on_host(),
    };
    let inputs = graph.inputs().iter().zip(origins).filter(|(_, origin)| is_new(origin)).map(|(node, _)| node);
    let tensors = inputs.chain(graph.outputs[..*results].iter().map(|&id| &graph.nodes[id]));
    tensors.map(|node| node.len() * node.dtype.size()).chain(program.executable.arena().iter().copied()).sum()
}

/// The error for a plan that needs `bytes`, unless it fits. `measure` gives what it would need for other arguments.
pub(super) fn check(
    bytes: usize,
    arguments: &[&Tensor],
    mut measure: impl FnMut(&[&Tensor]) -> Result<usize>,
) -> Result<()> {
    let Some(available) = too_little_for(bytes) else { return Ok(()) };
    let batch = arguments.first().and_then(|first| first.shape().first().copied()).unwrap_or(1);
    let (mut size, mut need, budget) = (batch, bytes, available as f64 * SHARE);
    while size > 1 && need as f64 > budget {
        size = ((size as f64 * budget / need as f64) as usize).clamp(1, size - size.div_ceil(8));
        let resized = |x: &&Tensor| match x.shape() {
            [first, rest @ ..] if *first == batch => {
                x.derive(Tensor::zeros(&[&[size], rest].concat()).to_dtype(x.dtype()).current())
            }
            _ => (*x).clone(),
        };
        let smaller: Vec<Tensor> = arguments.iter().map(resized).collect();
        match checked(|| measure(&Vec::from_iter(&smaller))) {
            Ok(Ok(bytes)) => need = bytes,
            _ => return Err(refusal(bytes, available, "use a smaller batch, for which the model has to allow")),
        }
    }
    Err(match need <= available && size < batch {
        true => refusal(bytes, available, &format!("a batch size of {size} would fit")),
        false => refusal(bytes, available, "no batch size would fit, so use a smaller model or input, or free memory"),
    })
}

fn refusal(bytes: usize, available: usize, fix: &str) -> Error {
    error!(
        Memory,
        "this needs {} MiB of memory, and {} MiB are available; {fix}",
        bytes.div_ceil(1 << 20),
        available >> 20
    )
}
