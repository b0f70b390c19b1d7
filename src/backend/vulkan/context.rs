//! The logical device, its queue, and the one layout that all kernels share.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use ash::khr::pipeline_executable_properties;
use ash::prelude::VkResult;
use ash::vk;

use super::adapter::{Adapter, Instance, STATISTICS};
use crate::error::error;
use crate::graph::lock;
use crate::{Error, Result};

/// `Launch` in `shaders/main.wgsl`.
pub type PushConstants = [u32; 3];

/// Every other Vulkan object holds this, so it is destroyed last.
pub struct Context {
    pub device: ash::Device,
    pub physical: vk::PhysicalDevice,
    pub queue_family: u32,
    pub set_layout: vk::DescriptorSetLayout,
    pub pipeline_layout: vk::PipelineLayout,
    /// Storage buffers in a descriptor set.
    pub bindings: usize,
    pub statistics: Option<pipeline_executable_properties::Device>,
    queue: Mutex<vk::Queue>,
    allocations: AtomicUsize,
    lost: AtomicBool,
    #[cfg(test)]
    pub faults: Mutex<Faults>,
    pub instance: Instance,
}

/// Failures that a test injects.
#[cfg(test)]
#[derive(Default)]
pub struct Faults {
    /// The numbers of the allocations that fail.
    pub allocations: std::ops::Range<usize>,
    /// How many more submits succeed before the device is lost.
    pub submits: Option<usize>,
    /// Whether submits end at once, as after a reset.
    pub drops_work: bool,
    /// New pipelines whose source holds this text report a spill.
    pub spills: Option<&'static str>,
}

impl Context {
    pub fn new(instance: Instance, adapter: &Adapter, bindings: usize) -> Result<Self> {
        let queues =
            [vk::DeviceQueueCreateInfo::default().queue_family_index(adapter.queue_family).queue_priorities(&[1.0])];
        let mut info = vk::DeviceCreateInfo::default().queue_create_infos(&queues);
        let mut feature =
            vk::PhysicalDevicePipelineExecutablePropertiesFeaturesKHR::default().pipeline_executable_info(true);
        let extensions = [STATISTICS.as_ptr()];
        if adapter.has_statistics {
            info = info.enabled_extension_names(&extensions).push_next(&mut feature);
        }
        // SAFETY: the adapter and its queue family came from this instance.
        let device = unsafe { instance.raw.create_device(adapter.handle, &info, None) };
        let device = device.map_err(|cause| failure("open the device", cause))?;
        let mut context = Self {
            // SAFETY: the device was created with this queue.
            queue: Mutex::new(unsafe { device.get_device_queue(adapter.queue_family, 0) }),
            statistics: adapter
                .has_statistics
                .then(|| pipeline_executable_properties::Device::new(&instance.raw, &device)),
            device,
            physical: adapter.handle,
            queue_family: adapter.queue_family,
            set_layout: vk::DescriptorSetLayout::null(),
            pipeline_layout: vk::PipelineLayout::null(),
            bindings,
            allocations: AtomicUsize::new(0),
            lost: AtomicBool::new(false),
            #[cfg(test)]
            faults: Mutex::default(),
            instance,
        };

        let binding = vk::DescriptorSetLayoutBinding::default()
            .descriptor_type(vk::DescriptorType::STORAGE_BUFFER)
            .descriptor_count(1)
            .stage_flags(vk::ShaderStageFlags::COMPUTE);
        let bindings: Vec<_> = (0..bindings as u32).map(|number| binding.binding(number)).collect();
        let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
        // SAFETY: the create info outlives the call.
        context.set_layout = context.create(|| unsafe { context.device.create_descriptor_set_layout(&info, None) })?;

        let sets = [context.set_layout];
        let range = vk::PushConstantRange::default().stage_flags(vk::ShaderStageFlags::COMPUTE);
        let ranges = [range.size(size_of::<PushConstants>() as u32)];
        let info = vk::PipelineLayoutCreateInfo::default().set_layouts(&sets).push_constant_ranges(&ranges);
        // SAFETY: the set layout belongs to this device.
        context.pipeline_layout = context.create(|| unsafe { context.device.create_pipeline_layout(&info, None) })?;
        Ok(context)
    }

    /// Every call that creates an object or allocates memory is made through here, to be counted.
    pub fn create<T>(&self, call: impl FnOnce() -> VkResult<T>) -> Result<T> {
        let _number = self.allocations.fetch_add(1, Ordering::Relaxed);
        #[cfg(test)]
        if lock(&self.faults).allocations.contains(&_number) {
            return Err(failure("allocate", vk::Result::ERROR_OUT_OF_DEVICE_MEMORY));
        }
        call().map_err(|cause| failure("allocate", cause))
    }

    pub fn allocations(&self) -> usize {
        self.allocations.load(Ordering::Relaxed)
    }

    /// Submits `commands`, and sleeps until they have ended. Other threads may submit meanwhile.
    ///
    /// # Safety
    /// `commands` must be recorded, with all that it refers to alive. Nothing else may be using it or `fence`.
    pub unsafe fn execute(&self, commands: vk::CommandBuffer, fence: vk::Fence) -> Result<()> {
        let commands = [commands];
        let submit = || {
            if self.lost.load(Ordering::Relaxed) {
                return Err(vk::Result::ERROR_DEVICE_LOST);
            }
            #[cfg(test)]
            match &mut *lock(&self.faults) {
                Faults { drops_work: true, .. } => return Ok(()),
                Faults { submits: Some(0), .. } => return Err(vk::Result::ERROR_DEVICE_LOST),
                Faults { submits, .. } => *submits = submits.map(|left| left - 1),
            }
            // SAFETY: the caller vouches for both handles, and the lock gives this thread the queue.
            unsafe {
                self.device.reset_fences(&[fence])?;
                let submits = [vk::SubmitInfo::default().command_buffers(&commands)];
                self.device.queue_submit(*lock(&self.queue), &submits, fence)?;
                // The caller is about to free what the commands use, so a wait that fails has to be made up for.
                self.device.wait_for_fences(&[fence], true, u64::MAX).or_else(|_| {
                    self.device.queue_wait_idle(*lock(&self.queue)).map_err(|_| vk::Result::ERROR_DEVICE_LOST)
                })
            }
        };
        submit().map_err(|cause| {
            self.lost.fetch_or(cause == vk::Result::ERROR_DEVICE_LOST, Ordering::Relaxed);
            failure("run a plan", cause)
        })
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: every run has been waited for, and every other object is gone. Null handles are ignored.
        unsafe {
            self.device.destroy_pipeline_layout(self.pipeline_layout, None);
            self.device.destroy_descriptor_set_layout(self.set_layout, None);
            self.device.destroy_device(None);
        }
    }
}

/// The error for a Vulkan call that was meant to do `action`.
pub fn failure(action: &str, cause: vk::Result) -> Error {
    match cause {
        vk::Result::ERROR_OUT_OF_DEVICE_MEMORY | vk::Result::ERROR_OUT_OF_HOST_MEMORY => {
            error!(Memory, "the GPU has too little memory left to {action}; use a smaller batch or model")
        }
        vk::Result::ERROR_DEVICE_LOST => error!(Device, "the GPU was lost; start the program again, or use the CPU"),
        _ => error!(Device, "the Vulkan driver failed to {action} ({cause:?}); use the CPU"),
    }
}
