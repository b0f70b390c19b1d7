//! The GPU backend: kernels generated for V3D, run through Vulkan.
//!
//! Every tensor lies in one of a few large, mapped buffers, the *pools*. A kernel is bound to whole pools, and finds
//! its operands through a table of addresses. So equal layers share a pipeline, and new arguments seldom change more
//! than the table.

mod adapter;
mod commands;
mod context;
mod executable;
mod host;
mod kernels;
mod memory;
mod pipeline;
mod sequence;
mod spirv;
mod tuning;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

pub use adapter::{AdapterInfo, Pick, adapters};
#[cfg(test)]
pub use context::Faults;
pub use kernels::SUBGROUP;
pub use pipeline::on_compiling;

use self::context::Context;
use self::kernels::Target;
use self::memory::Pools;
use self::pipeline::Pipelines;
use super::{Backend, Executable, GpuLimits, Trial};
use crate::Result;
use crate::board::Board;
use crate::cache::Shelf;
use crate::compile::{self, Plan};
use crate::graph::{Buffer, DType, Memory};

static CHECK_COMPLETION: AtomicBool = AtomicBool::new(true);

/// Whether a run fails unless all its work was done, as it does by default. A driver with no hardware behind it
/// executes nothing, so it can only be exercised with the check off.
pub fn set_completion_check(enabled: bool) {
    CHECK_COMPLETION.store(enabled, Ordering::Relaxed);
}

/// An open Vulkan device.
pub struct Gpu {
    id: usize,
    info: AdapterInfo,
    /// Tells this driver's compiled code, and its speed, from any other's.
    identity: String,
    target: Target,
    context: Arc<Context>,
    pools: Arc<Pools>,
    pipelines: Arc<Pipelines>,
    /// The tiles that tuning chose.
    winners: Shelf,
}

impl Gpu {
    /// Opens a device, held to the limits of `board`.
    pub fn open(board: &Board, pick: Pick) -> Result<Self> {
        Self::open_with(board, pick, &Shelf::of_user())
    }

    /// One that keeps its pipelines and its tuning in `cache`.
    pub fn open_with(board: &Board, pick: Pick, cache: &Shelf) -> Result<Self> {
        static OPENED: AtomicUsize = AtomicUsize::new(0);
        let (instance, adapter) = adapter::choose(pick)?;
        let target = Target::new(&board.gpu, &adapter.info);
        let context = Arc::new(Context::new(instance, &adapter, target.bindings)?);
        Ok(Self {
            id: OPENED.fetch_add(1, Ordering::Relaxed),
            info: adapter.info,
            pools: Arc::new(Pools::new(context.clone(), target.pool_bytes)?),
            pipelines: Arc::new(Pipelines::new(context.clone(), adapter.identity.clone(), cache.inner("pipelines"))),
            winners: cache.inner("tiles"),
            identity: adapter.identity,
            target,
            context,
        })
    }

    /// The same device, driven as if it had no subgroup ballot, like V3D before Mesa 24.1.
    #[cfg(test)]
    pub fn without_ballot(mut self) -> Self {
        self.target.ballot = false;
        self
    }

    #[cfg(test)]
    pub fn inject(&self, faults: Faults) {
        *crate::graph::lock(&self.context.faults) = faults;
    }

    /// How many blocks of its memory are in use.
    #[cfg(test)]
    pub fn blocks(&self) -> usize {
        self.pools.blocks()
    }

    pub fn limits(&self) -> GpuLimits {
        self.target.limits
    }

    /// Whether the driver runs kernels on the CPU.
    pub fn is_software(&self) -> bool {
        self.info.software
    }

    /// How many Vulkan objects and blocks of device memory have been created so far.
    pub fn allocations(&self) -> usize {
        self.context.allocations()
    }
}

impl Backend for Gpu {
    fn describe(&self) -> String {
        let kind = if self.info.software { "software Vulkan" } else { "Vulkan" };
        format!("{}, {kind} {}", self.info.name, self.info.api_version)
    }

    fn identity(&self) -> String {
        self.identity.clone()
    }

    fn memory(&self) -> Memory {
        Memory::Gpu(self.id)
    }

    fn allocate(&self, dtype: DType, len: usize) -> Result<Buffer> {
        let dtype = stored_as(dtype);
        let block = self.pools.allocate(len.saturating_mul(dtype.size()))?;
        // SAFETY: the block is aligned, mapped and long enough, and stays ours alone until it is dropped.
        Ok(unsafe { Buffer::from_raw(block.start(), len, dtype, self.memory(), Box::new(block)) })
    }

    fn target(&self) -> compile::Target {
        target()
    }

    fn load(&self, plan: &Plan) -> Result<Box<dyn Executable>> {
        Ok(Box::new(self.load_tuned(plan)?))
    }

    fn tune(&self, plan: &Plan) -> Result<Vec<Trial>> {
        self.try_tiles(plan)
    }
}

/// What plans are compiled for.
pub fn target() -> compile::Target {
    compile::Target { reads_half: true, ..Default::default() }
}

/// What a device would hold users' kernels to on `board`.
pub fn limits(board: &Board, adapter: &AdapterInfo) -> GpuLimits {
    Target::new(&board.gpu, adapter).limits
}

/// The WGSL of each dispatch that `board` would get for a plan. It needs no device.
pub fn sources(board: &Board, plan: &Plan) -> Result<Vec<String>> {
    let target = Target::of_profile(&board.gpu);
    let budgets = vec![kernels::Budget { tile: target.tile, width: 4 }; plan.kernels.len()];
    let schedule = kernels::schedule(plan, &target, &budgets)?;
    let generated = schedule.prepare.iter().chain(&schedule.run).filter(|dispatch| dispatch.call.is_none());
    Ok(generated.map(|dispatch| dispatch.source(1)).collect())
}

/// V3D has neither 64-bit nor 8-bit arithmetic.
fn stored_as(dtype: DType) -> DType {
    if dtype.is_float() { dtype } else { DType::I32 }
}
