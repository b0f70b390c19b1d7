//! Devices: a backend, with the plans and the scratch memory that lazy evaluation keeps on it.

mod auto;
mod builder;
mod free_memory;
mod lazy;
mod list;
mod offload;
mod placement;
mod program;
mod tuning;

use std::fmt;
use std::sync::{Arc, Mutex, OnceLock};

pub use auto::{Choice, Record, Times};
pub use builder::{DeviceBuilder, DeviceKind};
pub(crate) use free_memory::{check_free, too_little_for};
pub use list::DeviceInfo;
pub(crate) use program::Program;
pub use tuning::Tuning;

use self::auto::Auto;
use crate::Result;
use crate::backend::Backend;
use crate::board::Board;
use crate::cache::Shelf;
use crate::graph::{Buffer, DType, Memory, lock};

/// Where tensors are computed. Clones are handles to the same device.
///
/// ```
/// use drupe::{Device, DeviceKind};
///
/// let device = Device::builder().kind(DeviceKind::Cpu).threads(2).build()?;
/// assert!(!device.is_gpu());
/// # Ok::<(), drupe::Error>(())
/// ```
#[derive(Clone)]
pub struct Device(Arc<Inner>);

struct Inner {
    backend: Arc<dyn Backend>,
    board: Board,
    /// Whether graphs bypass the compiler and the backend's kernels, for the reference evaluator.
    reference: bool,
    /// The backend or, if that is a GPU, the CPU beside it.
    cpu: Arc<dyn Backend>,
    /// Whether plans that the GPU cannot run go to the CPU.
    falls_back: bool,
    /// If it is there, the backend is the CPU, and plans that are replayed may go to the GPU instead.
    auto: Option<Auto>,
    cache: Shelf,
    unfused: bool,
    fallbacks: Mutex<Vec<String>>,
    software: bool,
    lazy: lazy::Resources,
}

static CPU: OnceLock<Device> = OnceLock::new();

impl Device {
    /// All the CPU's cores. Tensors that were never given a device are computed here.
    pub fn cpu() -> Self {
        CPU.get_or_init(builder::default_cpu).clone()
    }

    /// The GPU. A software Vulkan driver is taken only if there is no other; see [`Device::is_software`].
    pub fn gpu() -> Result<Self> {
        static GPU: OnceLock<Result<Device>> = OnceLock::new();
        GPU.get_or_init(|| Self::builder().kind(DeviceKind::Gpu).build()).clone()
    }

    /// The CPU, except that each [compiled](crate::compile()) body and each model goes to the GPU if it should be faster
    /// there: by the times that `drupe bench --tune` stored, or else by the board's profile. If the GPU fails,
    /// inference goes on on the CPU, with a warning on stderr. It never takes a software Vulkan driver.
    pub fn auto() -> Self {
        static AUTO: OnceLock<Device> = OnceLock::new();
        AUTO.get_or_init(builder::default_auto).clone()
    }

    /// Chooses the kind of device, the thread count and the board profile.
    pub fn builder() -> DeviceBuilder {
        DeviceBuilder::default()
    }

    /// The processor, and how it is driven.
    pub fn name(&self) -> String {
        if self.0.reference { "reference evaluator".to_owned() } else { self.0.backend.describe() }
    }

    /// Whether it is driven through Vulkan. [`Device::auto`] counts as a CPU.
    pub fn is_gpu(&self) -> bool {
        self.0.backend.memory() != Memory::Host
    }

    /// Whether it is a Vulkan driver that runs on the CPU, which is good for testing only.
    pub fn is_software(&self) -> bool {
        self.0.software
    }

    /// Why work that was meant for this device has gone to the CPU, once for each reason.
    pub fn fallbacks(&self) -> Vec<String> {
        lock(&self.0.fallbacks).clone()
    }

    /// Ends the threads of [`Device::cpu`], if it has been opened. It still works, on its callers' threads.
    #[cfg(feature = "capi")]
    pub(crate) fn close_default_threads() {
        CPU.get().and_then(Self::backend).into_iter().for_each(crate::backend::cpu::Cpu::close_threads);
    }

    pub(crate) fn board(&self) -> &Board {
        &self.0.board
    }

    /// Whether it can run a kernel that has no form for the CPU.
    #[cfg(feature = "vulkan")]
    pub(crate) fn may_use_gpu(&self) -> bool {
        self.is_gpu() || self.0.auto.is_some()
    }

    /// The backend, if it is a `B`.
    #[cfg(feature = "vulkan")]
    pub(crate) fn backend<B: Backend>(&self) -> Option<&B> {
        (self.0.backend.as_ref() as &dyn std::any::Any).downcast_ref()
    }

    fn on(backend: Arc<dyn Backend>, board: Board) -> Inner {
        let (fallbacks, lazy) = Default::default();
        let (cpu, cache) = (backend.clone(), Shelf::of_user());
        Inner {
            backend,
            board,
            reference: false,
            cpu,
            falls_back: false,
            auto: None,
            unfused: false,
            cache,
            fallbacks,
            software: false,
            lazy,
        }
    }

    /// A device that computes everything with the reference evaluator.
    pub(crate) fn reference() -> Self {
        let cpu = Self::cpu();
        Self(Arc::new(Inner { reference: true, ..Self::on(cpu.0.backend.clone(), cpu.board().clone()) }))
    }

    pub(crate) fn is_unfused(&self) -> bool {
        self.0.unfused
    }

    /// Opens the GPU if this is `auto`.
    pub(crate) fn driver(&self) -> Option<String> {
        let own = self.is_gpu().then(|| self.0.backend.clone());
        Some(own.or_else(|| self.0.auto.as_ref()?.gpu().ok())?.identity())
    }

    /// The same backend, with each op left a kernel of its own.
    pub(crate) fn unfused(&self) -> Self {
        let Inner { backend, board, cpu, falls_back, software, .. } = &*self.0;
        let (cpu, falls_back, software) = (cpu.clone(), *falls_back, *software);
        Self(Arc::new(Inner { cpu, falls_back, software, unfused: true, ..Self::on(backend.clone(), board.clone()) }))
    }

    /// A device on a backend that the caller has set up.
    pub(crate) fn with_backend(backend: Arc<dyn Backend>, board: Board) -> Self {
        Self(Arc::new(Self::on(backend, board)))
    }

    /// One that chooses between the CPU and `gpu`, by the times in `cache`.
    #[cfg(all(test, feature = "vulkan"))]
    pub(crate) fn choosing(gpu: Arc<dyn Backend>, board: Board, cache: Shelf) -> Self {
        let auto = Some(Auto::new(1, Box::new(move || Ok(gpu.clone()))));
        Self(Arc::new(Inner { auto, cache, falls_back: true, ..Self::on(Self::cpu().0.backend.clone(), board) }))
    }

    /// The device for a result whose operands are on these. Data follows the model, so a GPU wins, and then the first.
    pub(crate) fn choose(devices: impl IntoIterator<Item = Option<Device>>) -> Option<Device> {
        devices.into_iter().flatten().min_by_key(|device| !device.is_gpu())
    }

    /// Where `auto` put its latest plan, and why.
    pub(crate) fn latest_choice(&self) -> Option<Choice> {
        self.0.auto.as_ref()?.latest()
    }

    /// A copy of `data` in the GPU's memory, if this is one and it has room.
    pub(crate) fn upload(&self, data: &Buffer, dtype: DType) -> Option<Buffer> {
        let mut copy = self.is_gpu().then(|| self.0.backend.allocate(dtype, data.len()))?.ok()?;
        copy.copy_from(data).ok().map(|()| copy)
    }
}

impl PartialEq for Device {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Device {}

impl fmt::Debug for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name())
    }
}
