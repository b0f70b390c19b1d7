//! Compiles WGSL into pipelines: once for each text, and with the driver's work kept on disk.

use std::collections::{HashMap, HashSet};
use std::ffi::CStr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Once, OnceLock};

use ash::vk;

use super::context::Context;
use super::spirv;
use crate::Result;
use crate::cache::Shelf;
use crate::graph::{UserShader, lock};

/// Beyond this many pipelines, those that no loaded plan uses are dropped.
const MAX_CACHED: usize = 1024;
/// Thousands of kernels.
const MAX_DISK_BYTES: u64 = 64 << 20;

static PROGRESS: OnceLock<fn(usize, usize)> = OnceLock::new();

/// Has `report` called while a plan's kernels are compiled for the first time: with how many are done, from 0, and
/// how many there are. Only the first call counts.
pub fn on_compiling(report: fn(usize, usize)) {
    PROGRESS.get_or_init(|| report);
}

pub struct Pipelines {
    by_source: Mutex<HashMap<Arc<str>, Arc<Pipeline>>>,
    created: AtomicUsize,
    /// A Vulkan pipeline cache for each driver and text. One for them all would be rewritten whole, and only grow.
    shelf: Shelf,
    trimmed: Once,
    driver: String,
    context: Arc<Context>,
}

pub struct Pipeline {
    pub handle: vk::Pipeline,
    /// How many this device had made before it.
    pub number: usize,
    pub source: Arc<str>,
    /// What the driver says of the code, if anything.
    pub statistics: Vec<(String, u64)>,
    context: Arc<Context>,
}

/// Calls its function when it is dropped.
struct Cleanup<F: Fn()>(F);

impl<F: Fn()> Drop for Cleanup<F> {
    fn drop(&mut self) {
        self.0();
    }
}

impl Pipelines {
    /// `driver` tells this driver's compiled code from any other's.
    pub fn new(context: Arc<Context>, driver: String, shelf: Shelf) -> Self {
        let (by_source, created) = Default::default();
        Self { by_source, created, shelf, trimmed: Once::new(), driver, context }
    }

    /// A pipeline for each source.
    pub fn get_all(&self, sources: impl Iterator<Item = String>) -> Result<Vec<Arc<Pipeline>>> {
        let mut distinct = HashSet::<Arc<str>>::new();
        let mut share = |source: String| {
            let source = distinct.get(source.as_str()).cloned().unwrap_or_else(|| source.into());
            distinct.insert(source.clone());
            source
        };
        let sources: Vec<_> = sources.map(&mut share).collect();
        let report = PROGRESS.get();
        distinct.retain(|source| {
            report.is_some() && !lock(&self.by_source).contains_key(source) && self.stored(source).is_none()
        });
        let total = distinct.len();
        let report = |left: usize| report.filter(|_| total > 0).into_iter().for_each(|call| call(total - left, total));
        report(total);
        let mut get = |source: Arc<str>| {
            let pipeline = self.get(source.clone())?;
            if distinct.remove(&source) {
                report(distinct.len());
            }
            Ok(pipeline)
        };
        sources.into_iter().map(&mut get).collect()
    }

    pub fn get(&self, source: Arc<str>) -> Result<Arc<Pipeline>> {
        self.get_or_create(source.clone(), &|| spirv::translate(&source))
    }

    pub fn get_users(&self, shader: &UserShader) -> Result<Arc<Pipeline>> {
        self.get_or_create(shader.text.clone(), &|| Ok(shader.spirv.clone()))
    }

    fn get_or_create(&self, source: Arc<str>, code: &dyn Fn() -> Result<Vec<u32>>) -> Result<Arc<Pipeline>> {
        if let Some(pipeline) = lock(&self.by_source).get(&source) {
            return Ok(pipeline.clone());
        }
        // Compiling is slow, so other threads are not kept waiting for it.
        let pipeline = Arc::new(self.create(&source, &code()?)?);
        let mut cache = lock(&self.by_source);
        if cache.len() >= MAX_CACHED {
            cache.retain(|_, pipeline| Arc::strong_count(pipeline) > 1);
        }
        Ok(cache.entry(source).or_insert(pipeline).clone())
    }

    fn stored(&self, source: &Arc<str>) -> Option<Vec<u8>> {
        // V3D lists only the kernels that it compiles.
        self.shelf.read((&self.driver, source)).filter(|_| std::env::var_os("V3D_DEBUG").is_none())
    }

    fn create(&self, source: &Arc<str>, code: &[u32]) -> Result<Pipeline> {
        let (context, device, key) = (&self.context, &self.context.device, (&self.driver, source));
        let stored = self.stored(source);
        let mut flags = vk::PipelineCreateFlags::empty();
        if context.statistics.is_some() {
            flags |= vk::PipelineCreateFlags::CAPTURE_STATISTICS_KHR;
        }
        // SAFETY: naga wrote the code, and this driver the stored data, which has passed its checksum. The module and
        // the cache are this call's own, and needed only until it ends.
        let (handle, data) = unsafe {
            let info = vk::ShaderModuleCreateInfo::default().code(code);
            let module = context.create(|| device.create_shader_module(&info, None))?;
            let _module = Cleanup(|| device.destroy_shader_module(module, None));
            let info = vk::PipelineCacheCreateInfo::default().initial_data(stored.as_deref().unwrap_or_default());
            let cache = context.create(|| device.create_pipeline_cache(&info, None))?;
            let _cache = Cleanup(|| device.destroy_pipeline_cache(cache, None));
            let stage = vk::PipelineShaderStageCreateInfo::default().stage(vk::ShaderStageFlags::COMPUTE);
            let info = vk::ComputePipelineCreateInfo::default().stage(stage.module(module).name(c"main"));
            let infos = [info.flags(flags).layout(context.pipeline_layout)];
            let made = context.create(|| device.create_compute_pipelines(cache, &infos, None).map_err(|(_, e)| e))?;
            (made[0], stored.is_none().then(|| device.get_pipeline_cache_data(cache)))
        };
        if let Some(Ok(data)) = data {
            self.trimmed.call_once(|| self.shelf.trim(MAX_DISK_BYTES));
            self.shelf.write(key, &data);
        }
        let statistics = statistics(context, handle).unwrap_or_default();
        #[cfg(test)]
        let statistics = match lock(&context.faults).spills {
            Some(text) if source.contains(text) => vec![("spill size".to_owned(), 4)],
            _ => statistics,
        };
        Ok(Pipeline {
            handle,
            number: self.created.fetch_add(1, Ordering::Relaxed),
            source: source.clone(),
            statistics,
            context: context.clone(),
        })
    }
}

fn statistics(context: &Context, pipeline: vk::Pipeline) -> Option<Vec<(String, u64)>> {
    let extension = context.statistics.as_ref()?;
    // SAFETY: the pipeline was made to capture them, and has the executable that is asked about.
    let all = unsafe {
        extension
            .get_pipeline_executable_properties(&vk::PipelineInfoKHR::default().pipeline(pipeline))
            .ok()?
            .first()?;
        extension
            .get_pipeline_executable_statistics(&vk::PipelineExecutableInfoKHR::default().pipeline(pipeline))
            .ok()?
    };
    let counts = all.iter().filter(|entry| entry.format == vk::PipelineExecutableStatisticFormatKHR::UINT64);
    let name = |name: &CStr| name.to_string_lossy().to_lowercase();
    // SAFETY: the format names the union's member.
    counts.map(|entry| Some((name(entry.name_as_c_str().ok()?), unsafe { entry.value.u64 }))).collect()
}

impl Pipeline {
    /// Drivers name their statistics as they like, but all call it spilling.
    pub fn spills(&self) -> bool {
        self.statistics.iter().any(|(name, count)| name.contains("spill") && *count > 0)
    }
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        // SAFETY: a plan holds its pipelines while it runs.
        unsafe { self.context.device.destroy_pipeline(self.handle, None) }
    }
}
