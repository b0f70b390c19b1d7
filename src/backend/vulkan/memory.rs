//! Device memory: a few large, mapped buffers, shared out in blocks.

use std::ptr::NonNull;
use std::sync::{Arc, Mutex};

use ash::vk;
use vk_mem::Alloc;

use super::context::{Context, failure};
use crate::Result;
use crate::error::{bail, error};
use crate::graph::lock;

/// Every pool starts with this many zero bytes. A kernel reads padding by pointing there, so its inner loop needs no
/// test.
pub const ZERO_BYTES: usize = 64 << 10;
/// No cache line holds parts of two blocks, so the host can fill one while the GPU writes its neighbour. And any
/// driver can start a binding there.
pub const BLOCK_ALIGNMENT: usize = 256;
/// A new pool doubles the total, within these bounds. On a Pi all of it is taken from the system at once.
const POOL_BYTES: [usize; 2] = [32 << 20, 256 << 20];

/// Identifies a pool. A driver may reuse the handle of a destroyed buffer, but the serial number is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PoolId {
    serial: usize,
    pub buffer: vk::Buffer,
}

/// Where a block lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub pool: PoolId,
    /// In bytes.
    pub offset: usize,
}

pub struct Pools {
    state: Mutex<State>,
    allocator: vk_mem::Allocator,
    max_pool_bytes: usize,
    context: Arc<Context>,
}

#[derive(Default)]
struct State {
    pools: Vec<Pool>,
    created: usize,
}

struct Pool {
    id: PoolId,
    memory: vk_mem::Allocation,
    start: NonNull<u8>,
    bytes: usize,
    /// The bytes after the zeros.
    space: vk_mem::VirtualBlock,
    blocks: usize,
}

// SAFETY: neither the mapping nor the virtual block is tied to a thread.
unsafe impl Send for Pool {}

/// A range of a pool, which is freed on drop.
pub struct Block {
    pub address: Address,
    start: NonNull<u8>,
    range: vk_mem::VirtualAllocation,
    pools: Arc<Pools>,
}

// SAFETY: the pointer is plain mapped memory, which `pools` keeps alive.
unsafe impl Send for Block {}
// SAFETY: a shared block only hands out its addresses.
unsafe impl Sync for Block {}

impl Pools {
    pub fn new(context: Arc<Context>, max_pool_bytes: usize) -> Result<Self> {
        let info = vk_mem::AllocatorCreateInfo::new(&context.instance.raw, &context.device, context.physical);
        // SAFETY: `context` is a later field than the allocator, so the device outlives it.
        let allocator = context.create(|| unsafe { vk_mem::Allocator::new(info) })?;
        Ok(Self { state: Mutex::default(), allocator, max_pool_bytes, context })
    }

    /// How many blocks are in use.
    #[cfg(test)]
    pub fn blocks(&self) -> usize {
        lock(&self.state).pools.iter().map(|pool| pool.blocks).sum()
    }

    pub fn allocate(self: &Arc<Self>, bytes: usize) -> Result<Block> {
        check_fits(bytes, self.max_pool_bytes)?;
        let bytes = bytes.max(1).next_multiple_of(BLOCK_ALIGNMENT);
        let mut state = lock(&self.state);
        if let Some(block) = state.pools.iter_mut().find_map(|pool| self.carve(pool, bytes)) {
            return Ok(block);
        }
        self.release_empty(&mut state, None);
        let total: usize = state.pools.iter().map(|pool| pool.bytes).sum();
        let needed = ZERO_BYTES + bytes;
        let roomy = total.clamp(POOL_BYTES[0], POOL_BYTES[1]).min(self.max_pool_bytes).max(needed);
        state.created += 1;
        let mut pool = self.create(state.created, roomy).or_else(|_| self.create(state.created, needed))?;
        let block = self.carve(&mut pool, bytes);
        state.pools.push(pool);
        block.ok_or_else(|| failure("allocate", vk::Result::ERROR_OUT_OF_DEVICE_MEMORY))
    }

    fn carve(self: &Arc<Self>, pool: &mut Pool, bytes: usize) -> Option<Block> {
        let request = vk_mem::VirtualAllocationCreateInfo {
            size: bytes as u64,
            alignment: BLOCK_ALIGNMENT as u64,
            user_data: 0,
            flags: vk_mem::VirtualAllocationCreateFlags::empty(),
        };
        // SAFETY: the size is not zero, and the alignment is a power of two.
        let (range, offset) = unsafe { pool.space.allocate(request) }.ok()?;
        let offset = ZERO_BYTES + offset as usize;
        pool.blocks += 1;
        // SAFETY: the range lies within the pool's mapping.
        let start = unsafe { pool.start.add(offset) };
        Some(Block { address: Address { pool: pool.id, offset }, start, range, pools: self.clone() })
    }

    fn create(&self, serial: usize, bytes: usize) -> Result<Pool> {
        let space = self.context.create(|| {
            vk_mem::VirtualBlock::new(vk_mem::VirtualBlockCreateInfo {
                size: (bytes - ZERO_BYTES) as u64,
                flags: vk_mem::VirtualBlockCreateFlags::empty(),
                allocation_callbacks: None,
            })
        })?;
        let buffer = vk::BufferCreateInfo::default().size(bytes as u64).usage(vk::BufferUsageFlags::STORAGE_BUFFER);
        let memory = vk_mem::AllocationCreateInfo {
            flags: vk_mem::AllocationCreateFlags::MAPPED | vk_mem::AllocationCreateFlags::DEDICATED_MEMORY,
            required_flags: vk::MemoryPropertyFlags::HOST_VISIBLE | vk::MemoryPropertyFlags::HOST_COHERENT,
            preferred_flags: vk::MemoryPropertyFlags::DEVICE_LOCAL,
            ..Default::default()
        };
        // SAFETY: both create infos are complete, and the size is not zero.
        let (buffer, mut memory) = self.context.create(|| unsafe { self.allocator.create_buffer(&buffer, &memory) })?;
        let Some(start) = NonNull::new(self.allocator.get_allocation_info(&memory).mapped_data.cast::<u8>()) else {
            // SAFETY: nothing else has seen the buffer.
            unsafe { self.allocator.destroy_buffer(buffer, &mut memory) };
            return Err(error!(Device, "the Vulkan driver did not map its memory; use the CPU"));
        };
        // SAFETY: the mapping is new, and longer than the zeros.
        unsafe { start.write_bytes(0, ZERO_BYTES) };
        Ok(Pool { id: PoolId { serial, buffer }, memory, start, bytes, space, blocks: 0 })
    }

    /// Gives the pools that hold no block back to the system, except for `spare`.
    fn release_empty(&self, state: &mut State, spare: Option<PoolId>) {
        for mut pool in state.pools.extract_if(.., |pool| pool.blocks == 0 && Some(pool.id) != spare) {
            // SAFETY: a run holds a block in each pool that it binds, so none is using this one.
            unsafe { self.allocator.destroy_buffer(pool.id.buffer, &mut pool.memory) };
        }
    }
}

impl Drop for Pools {
    fn drop(&mut self) {
        self.release_empty(&mut lock(&self.state), None);
    }
}

impl Block {
    pub fn start(&self) -> NonNull<u8> {
        self.start
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        let mut state = lock(&self.pools.state);
        let Some(pool) = state.pools.iter_mut().find(|pool| pool.id == self.address.pool) else { return };
        // SAFETY: the range came from this pool, and is freed once.
        unsafe { pool.space.free(&mut self.range) };
        pool.blocks -= 1;
        if pool.blocks == 0 {
            // One spare pool saves a loop that allocates and frees from asking the system each time.
            let spare = (pool.bytes <= POOL_BYTES[1]).then_some(pool.id);
            self.pools.release_empty(&mut state, spare);
        }
    }
}

/// Refuses a tensor that no pool can hold.
pub fn check_fits(bytes: usize, max_pool_bytes: usize) -> Result<()> {
    if bytes > max_pool_bytes - ZERO_BYTES {
        bail!(
            Unsupported,
            "a tensor of {} MiB is beyond this GPU's limit of just under {} MiB; use a smaller batch, or the CPU",
            bytes.div_ceil(1 << 20),
            max_pool_bytes >> 20
        );
    }
    Ok(())
}
