//! Finds the Vulkan library and the devices behind it.

use std::ffi::CStr;

use ash::vk;

use crate::Result;
use crate::error::{bail, error};
use crate::order::Order as _;

pub const STATISTICS: &CStr = ash::khr::pipeline_executable_properties::NAME;
const BROADCOM: u32 = 0x14e4;
const INSTALL_DRIVER: &str = "install a driver (sudo apt install mesa-vulkan-drivers), and on a Pi join the `render` \
                              group (sudo usermod -aG render $USER, then log in again)";

/// A Vulkan device that can run drupe's kernels, as its driver reports it.
#[derive(Clone, Debug)]
pub struct AdapterInfo {
    /// The device's name.
    pub name: String,
    /// The driver's name and version.
    pub driver: String,
    /// The Vulkan version, such as `1.3.230`.
    pub api_version: String,
    /// Whether it runs kernels on the CPU.
    pub software: bool,
    /// Whether it converts to f16 as IEEE 754 does: to the nearest, and with subnormals.
    pub packs_exactly: bool,
    /// Invocations that execute in lockstep.
    pub subgroup_size: usize,
    /// The subgroup operations of its kernels, as `VkSubgroupFeatureFlags`.
    pub subgroup_features: u32,
    /// The size of its largest heap.
    pub memory_bytes: usize,
    /// Most invocations in a workgroup.
    pub max_invocations: usize,
    /// Most workgroups along one axis of a dispatch.
    pub max_groups: usize,
    /// Most storage buffers bound to one kernel.
    pub max_storage_buffers: usize,
    /// Largest range of one binding.
    pub max_buffer_bytes: usize,
    /// Most shared memory in a workgroup.
    pub max_shared_bytes: usize,
    /// Most push-constant bytes.
    pub max_push_bytes: usize,
}

pub struct Adapter {
    pub handle: vk::PhysicalDevice,
    pub queue_family: u32,
    pub info: AdapterInfo,
    /// Differs between any two drivers whose compiled code may.
    pub identity: String,
    /// Whether it can report on the code that it compiles.
    pub has_statistics: bool,
}

pub struct Instance {
    pub raw: ash::Instance,
    /// Keeps the library loaded.
    _entry: ash::Entry,
}

/// The usable devices, hardware first. It is an error, which says how to fix it, if there are none.
pub fn adapters() -> Result<Vec<AdapterInfo>> {
    Ok(Instance::new()?.adapters()?.into_iter().map(|adapter| adapter.info).collect())
}

/// Which device to open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pick {
    /// The best, unless that is a software one.
    Hardware,
    /// By its position among [`adapters`].
    Listed(usize),
}

pub fn choose(pick: Pick) -> Result<(Instance, Adapter)> {
    let instance = Instance::new()?;
    let position = if let Pick::Listed(position) = pick { position } else { 0 };
    let best = instance.adapters()?.into_iter().nth(position);
    let best = best.ok_or_else(|| error!(Device, "that GPU is gone; list the devices again"))?;
    if best.info.software && pick == Pick::Hardware {
        bail!(Device, "the only Vulkan device is a software one, {}; `drupe devices` says why", best.info.name);
    }
    Ok((instance, best))
}

impl Instance {
    fn new() -> Result<Self> {
        // SAFETY: this is the system's Vulkan loader, whose initialisers ask nothing of the caller.
        let entry = unsafe { ash::Entry::load() }.map_err(|cause| {
            error!(
                Device,
                "cannot load the Vulkan library ({cause}); install it (sudo apt install libvulkan1 \
                 mesa-vulkan-drivers), or use the CPU"
            )
        })?;
        let application = vk::ApplicationInfo::default().engine_name(c"drupe").api_version(vk::API_VERSION_1_2);
        // SAFETY: the create info and all that it points to outlive the call.
        let raw =
            unsafe { entry.create_instance(&vk::InstanceCreateInfo::default().application_info(&application), None) };
        let raw = raw.map_err(|cause| error!(Device, "found no Vulkan driver ({cause:?}); {INSTALL_DRIVER}"))?;
        Ok(Self { raw, _entry: entry })
    }

    /// Never empty.
    fn adapters(&self) -> Result<Vec<Adapter>> {
        // SAFETY: the instance is live.
        let handles = unsafe { self.raw.enumerate_physical_devices() }.unwrap_or_default();
        let mut adapters: Vec<Adapter> = handles.into_iter().filter_map(|handle| self.adapter(handle)).collect();
        if adapters.is_empty() {
            bail!(Device, "found no device with Vulkan 1.1 or later; {INSTALL_DRIVER}");
        }
        adapters.order_by_key(|adapter| adapter.info.software);
        Ok(adapters)
    }

    fn adapter(&self, handle: vk::PhysicalDevice) -> Option<Adapter> {
        // SAFETY: the handle came from this instance.
        let (basic, families, memory) = unsafe {
            (
                self.raw.get_physical_device_properties(handle),
                self.raw.get_physical_device_queue_family_properties(handle),
                self.raw.get_physical_device_memory_properties(handle),
            )
        };
        let version = basic.api_version;
        let queue_family = families.iter().position(|family| family.queue_flags.contains(vk::QueueFlags::COMPUTE));
        let queue_family = queue_family.filter(|_| version >= vk::API_VERSION_1_1)? as u32;

        let mut subgroup = vk::PhysicalDeviceSubgroupProperties::default();
        let mut driver = vk::PhysicalDeviceDriverProperties::default();
        let mut floats = vk::PhysicalDeviceFloatControlsProperties::default();
        let mut chain = vk::PhysicalDeviceProperties2::default().push_next(&mut subgroup);
        if version >= vk::API_VERSION_1_2 {
            chain = chain.push_next(&mut driver).push_next(&mut floats);
        }
        // SAFETY: the chain holds only structures that the device's version knows.
        unsafe { self.raw.get_physical_device_properties2(handle, &mut chain) };

        let text = |name: Option<&CStr>| name.unwrap_or_default().to_string_lossy().into_owned();
        let limits = basic.limits;
        let info = AdapterInfo {
            name: text(basic.device_name_as_c_str().ok()),
            driver: [driver.driver_name_as_c_str().ok(), driver.driver_info_as_c_str().ok()].map(text).join(" "),
            api_version: [vk::api_version_major, vk::api_version_minor, vk::api_version_patch]
                .map(|part| part(version).to_string())
                .join("."),
            software: basic.device_type == vk::PhysicalDeviceType::CPU,
            // These describe f16 arithmetic. V3D has one converter, so they hold for packing too.
            packs_exactly: basic.vendor_id == BROADCOM
                && [floats.shader_rounding_mode_rte_float16, floats.shader_denorm_preserve_float16] == [vk::TRUE; 2],
            subgroup_size: subgroup.subgroup_size as usize,
            subgroup_features: match subgroup.supported_stages.contains(vk::ShaderStageFlags::COMPUTE) {
                true => subgroup.supported_operations.as_raw(),
                false => 0,
            },
            memory_bytes: memory.memory_heaps_as_slice().iter().map(|heap| heap.size as usize).max().unwrap_or(0),
            max_invocations: limits.max_compute_work_group_invocations as usize,
            max_groups: limits.max_compute_work_group_count[0] as usize,
            max_storage_buffers: limits.max_per_stage_descriptor_storage_buffers as usize,
            max_buffer_bytes: limits.max_storage_buffer_range as usize,
            max_shared_bytes: limits.max_compute_shared_memory_size as usize,
            max_push_bytes: limits.max_push_constants_size as usize,
        };
        let identity =
            format!("{}, {}, build {:08x}", info.name, info.driver, crc32fast::hash(&basic.pipeline_cache_uuid));
        // SAFETY: the handle came from this instance.
        let extensions = unsafe { self.raw.enumerate_device_extension_properties(handle) }.unwrap_or_default();
        let has_statistics = extensions.iter().any(|it| it.extension_name_as_c_str() == Ok(STATISTICS));
        Some(Adapter { handle, queue_family, info, identity, has_statistics })
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        // SAFETY: a device made from this instance owns it, and is destroyed first.
        unsafe { self.raw.destroy_instance(None) }
    }
}
