//! What the `drupe` command, the benchmarks and the tests need from the private modules.
//!
//! Nothing here is part of the compatibility promise.

use std::sync::Arc;

pub use crate::atomic::{check_writable, replace_with, write_atomically};
use crate::backend::cpu::{Cpu, Isa};
#[cfg(feature = "vulkan")]
pub use crate::backend::vulkan::{AdapterInfo, adapters, on_compiling, set_completion_check};
pub use crate::backend::{Phase, Shader, StepInfo, Trial};
pub use crate::board::{Board, Health, System, THROTTLING_CELSIUS};
#[cfg(feature = "data")]
pub use crate::data::{
    cifar::is_batch as is_cifar, draw::class_colour, encoding::read as read_text, file::Contents, file::is_text,
    folder::SAMPLE_RATE, folder::to_run as files_to_run, frames::Piped, frames::open as open_stream, jpeg::is_mjpeg,
    npy::read as read_npy, npy::to_bytes as to_npy, prefetch::Prefetch,
};
use crate::device::Choice;
pub use crate::device::{Record, Times, Tuning};
pub use crate::draw::{escaped, shortened};
pub use crate::model::outline::{Estimate, estimate, fused_outline, outline};
pub use crate::order::Order;
use crate::tensor::{Compiled, Replay, checked};
#[cfg(feature = "data")]
pub use crate::train::{memory::Split, stepper::Stepper};
use crate::{Device, Result, Tensor};

/// The profile that a device plans for.
pub fn board(device: &Device) -> &Board {
    device.board()
}

/// Where an automatic device put its latest plan, and why.
pub fn latest_choice(device: &Device) -> Option<Choice> {
    device.latest_choice()
}

/// The tensor with its data in the memory of `device`, if that is a GPU.
pub fn uploaded(tensor: Tensor, device: &Device) -> Tensor {
    tensor.uploaded(device)
}

/// The same device, with each op left a kernel of its own.
pub fn unfused(device: &Device) -> Device {
    device.unfused()
}

/// Whether a device is one that [`unfused`] gave.
pub fn is_unfused(device: &Device) -> bool {
    device.is_unfused()
}

/// The name and the driver of the GPU that a device has used.
pub fn driver(device: &Device) -> Option<String> {
    device.driver()
}

/// Runs `body`, and then puts this thread's random numbers back where they were.
pub fn aside<T>(body: impl FnOnce() -> T) -> T {
    let state = crate::tensor::rng_state();
    let result = body();
    crate::tensor::set_rng_state(state);
    result
}

/// A device that computes with the plain reference evaluator: slow, and independent of the compiler and the kernels.
pub fn reference_device() -> Device {
    Device::reference()
}

/// How many Vulkan objects and blocks of memory a GPU has created so far.
#[cfg(feature = "vulkan")]
pub fn vulkan_allocations(device: &Device) -> Option<usize> {
    device.backend().map(crate::backend::vulkan::Gpu::allocations)
}

/// The steps of the plan that ran last.
pub fn steps<const N: usize, O, F>(compiled: &Compiled<N, O, F>, phase: Phase) -> Vec<StepInfo> {
    compiled.replay.steps(phase)
}

/// The CPU without its vector instructions, as a second opinion on what is too large for the reference evaluator.
pub fn scalar_device() -> Device {
    let board = Board::detect();
    let scalar = Isa::available().pop().expect("the scalar set is always there, and the slowest");
    Device::with_backend(Arc::new(Cpu::new(&board, board.cpu.cores, scalar)), board)
}

/// Like [`compile`](crate::compile()), for a body whose number of arguments, and whose mistakes, come from a file.
#[derive(Default)]
pub struct Replayer(Replay);

impl Replayer {
    /// Replays `body`, tracing it first if need be.
    pub fn run(
        &mut self,
        inputs: &[&Tensor],
        mut body: impl FnMut(&[Tensor]) -> Result<Vec<Tensor>>,
    ) -> Result<&[Tensor]> {
        self.0.run(inputs, |inputs| checked(|| body(inputs))?)
    }

    /// Times the plan for `body` on both devices, and stores the GPU's best tiles. Nothing else changes.
    pub fn tune(inputs: &[&Tensor], body: impl FnOnce(&[Tensor]) -> Result<Vec<Tensor>>) -> Result<Tuning> {
        Replay::tune(inputs, |inputs| checked(|| body(inputs))?)
    }

    /// Has later runs time their steps.
    pub fn profile(&mut self) {
        self.0.profile();
    }

    /// What the last run took, without the copies of its arguments and results.
    pub fn busy(&self) -> std::time::Duration {
        self.0.busy()
    }

    /// The steps of the last run.
    pub fn steps(&self) -> Vec<StepInfo> {
        self.0.steps(Phase::Run)
    }
}

/// Reports a fault from inside a `forward`. Where the library runs it, as `fit` does, that becomes an error.
pub fn mistake(message: String) -> ! {
    crate::tensor::mistake(message)
}

/// The names of the ops in a model's program, in order.
pub fn op_names(model: &crate::model::Model) -> impl Iterator<Item = &str> {
    model.op_names()
}

/// Whether a model has the ranges that int8 needs.
pub fn is_calibrated(model: &crate::model::Model) -> bool {
    model.is_calibrated()
}

/// Whether a model stores weights in f16 or in 8 bits.
pub fn is_narrowed(model: &crate::model::Model) -> bool {
    model.is_narrowed()
}

/// A model with f32 parameters in place of any narrowed weights. They take no memory until they are read.
pub fn widened(model: &crate::model::Model) -> Result<crate::model::Model> {
    model.widened()
}

/// Calibrates a model by the least and the greatest values of one run.
pub fn calibrate_roughly(model: &mut crate::model::Model, inputs: &[Tensor]) -> Result<()> {
    model.calibrate_roughly(inputs)
}

/// A stored scaling, for a picture's bytes.
#[cfg(feature = "data")]
pub fn scaling_for_bytes(stored: crate::data::Scaling) -> crate::data::Scaling {
    stored.for_bytes()
}

/// What the command's ranks do together.
#[cfg(feature = "data")]
pub mod ranks {
    use crate::Result;
    use crate::train::Cluster;

    /// Fails on every rank unless they all have the same named facts.
    pub fn agree(cluster: &Cluster, facts: &[(String, String)]) -> Result<()> {
        cluster.agree(facts)
    }

    /// Gives rank 0 the bytes of each rank, and the others nothing.
    pub fn gather(cluster: &Cluster, bytes: Vec<u8>) -> Result<Vec<Vec<u8>>> {
        cluster.gather(bytes)
    }

    /// Leaves now, and says whether rank 0 has been there to hear of a `failure`.
    pub fn leave(cluster: &Cluster, failure: Option<&str>) -> bool {
        cluster.leave(failure)
    }
}

/// Keys of a model's metadata.
pub mod keys {
    pub use crate::model::keys::*;
}

/// The built-in architectures.
pub mod zoo {
    pub use crate::model::zoo::{CONTEXT, NAMES, TEXT_NAMES, builtin, listener};
}
