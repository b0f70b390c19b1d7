//! What a GPU allows a user's kernel.
#![cfg_attr(not(feature = "vulkan"), allow(dead_code))]

use crate::Result;
use crate::board::GpuProfile;
use crate::error::bail;
use crate::graph::{Call, UserShader};

/// The least depth of a workgroup that Vulkan promises.
const MAX_DEPTH: usize = 64;
/// V3D allocates the workgroup memory of a whole grid at once, and works out that size in 32 bits.
const MAX_GRID_SHARED_BYTES: usize = 2 << 30;
/// In the order of `VkSubgroupFeatureFlags`.
const SUBGROUP_FEATURES: [&str; 8] =
    ["basic", "vote", "arithmetic", "ballot", "shuffle", "relative shuffle", "clustered", "quad"];

/// The limits that a kernel is held to: the tighter of the board profile's and the driver's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GpuLimits {
    /// The most invocations in a workgroup.
    pub max_invocations: usize,
    /// The most workgroups along each axis of a grid.
    pub max_groups: usize,
    /// The most buffers that a kernel may declare, those of its scalars included.
    pub max_buffers: usize,
    /// The most bytes in one of them.
    pub max_buffer_bytes: usize,
    /// The most bytes of `var<workgroup>`.
    pub max_shared_bytes: usize,
    pub(crate) subgroup_features: u32,
}

impl GpuLimits {
    pub(crate) fn of(profile: &GpuProfile) -> Self {
        Self {
            max_invocations: profile.max_invocations,
            max_groups: profile.max_groups,
            // One binding is the plan's status.
            max_buffers: profile.max_storage_buffers - 1,
            max_buffer_bytes: profile.max_buffer_bytes,
            max_shared_bytes: profile.max_shared_bytes,
            subgroup_features: profile.subgroup_features,
        }
    }

    pub(crate) fn check(&self, shader: &UserShader) -> Result<()> {
        let Self { max_invocations, max_buffers, max_shared_bytes, .. } = *self;
        let UserShader { workgroup, shared_bytes, .. } = *shader;
        let invocations = workgroup.iter().fold(1usize, |count, &len| count.saturating_mul(len));
        if invocations > max_invocations || workgroup[2] > MAX_DEPTH {
            bail!(
                Input,
                "its workgroup {workgroup:?} is beyond the limit of {max_invocations} invocations, {MAX_DEPTH} deep; \
                 make it smaller"
            );
        }
        let buffers = shader.inputs + shader.blocks.len() + shader.outputs;
        if buffers > max_buffers {
            bail!(Input, "it has {buffers} buffers, scalars included, and the limit is {max_buffers}; join some");
        }
        if shared_bytes > max_shared_bytes {
            bail!(Input, "it has {shared_bytes} bytes of workgroup memory, and the limit is {max_shared_bytes}");
        }
        let missing = shader.subgroup_features & !self.subgroup_features;
        if let Some(name) = SUBGROUP_FEATURES.get(missing.trailing_zeros() as usize) {
            bail!(Input, "it uses {name} subgroup operations, which this GPU lacks; use workgroup memory instead");
        }
        Ok(())
    }

    /// [`check`](Self::check), and the grid and the tensors too.
    pub(crate) fn check_call(&self, call: &Call) -> Result<()> {
        let Some(shader) = &call.routine.shader else { return Ok(()) };
        let checks = || {
            let (groups, Self { max_groups, max_buffer_bytes, .. }) = (call.groups, *self);
            if groups.iter().any(|&count| count > max_groups) {
                bail!(
                    Input,
                    "its grid has {groups:?} workgroups, and the limit is {max_groups} along each axis; use larger \
                     workgroups, or a grid with more axes"
                );
            }
            let shared_bytes = groups.iter().fold(shader.shared_bytes, |bytes, &count| bytes.saturating_mul(count));
            if shared_bytes > MAX_GRID_SHARED_BYTES {
                bail!(
                    Input,
                    "its grid has {shared_bytes} bytes of workgroup memory in all, and the limit is \
                     {MAX_GRID_SHARED_BYTES}; use fewer workgroups, or less in each"
                );
            }
            let is_large = |shape: &&Vec<usize>| shape.iter().product::<usize>() > max_buffer_bytes / size_of::<u32>();
            if let Some(shape) = call.operands.iter().map(|(shape, _)| shape).find(is_large) {
                bail!(Input, "a tensor of shape {shape:?} is beyond the limit of {max_buffer_bytes} bytes; split it");
            }
            self.check(shader)
        };
        checks().map_err(|error| error.within(format_args!("the kernel `{}`", call.routine.name)))
    }
}
