//! A loaded plan, with the backend whose memory its arguments must be in.

use std::sync::Arc;

use super::too_little_for;
use crate::Result;
use crate::backend::{Backend, Executable};
use crate::error::bail;
use crate::graph::{Buffer, DType, Memory, Value};

pub(crate) struct Program {
    pub backend: Arc<dyn Backend>,
    pub executable: Box<dyn Executable>,
}

impl Program {
    pub(super) fn new(backend: &Arc<dyn Backend>, executable: Box<dyn Executable>) -> Self {
        Self { backend: backend.clone(), executable }
    }

    pub fn is_on_host(&self) -> bool {
        self.backend.memory() == Memory::Host
    }

    pub fn can_read(&self, buffer: &Buffer) -> bool {
        buffer.memory() == self.backend.memory() || buffer.memory() == Memory::File && self.is_on_host()
    }

    /// A copy, in the backend's memory, of a buffer that holds a tensor of `dtype`.
    pub fn copy(&self, buffer: &Buffer, dtype: DType) -> Result<Arc<Buffer>> {
        let mut copy = self.backend.allocate(dtype, buffer.len())?;
        copy.copy_from(buffer)?;
        Ok(Arc::new(copy))
    }

    /// A computed value's `data` where the backend can read it. If it has to move, it stays there.
    pub fn resident(&self, value: &Value, data: Arc<Buffer>) -> Result<Arc<Buffer>> {
        if self.can_read(&data) {
            return Ok(data);
        }
        let moved = self.copy(&data, value.dtype())?;
        value.set_data(moved.clone());
        Ok(moved)
    }

    pub fn allocate_arena(&self) -> Result<Vec<Arc<Buffer>>> {
        self.executable.arena().iter().map(|&bytes| self.allocate_chunk(bytes)).collect()
    }

    pub fn allocate_chunk(&self, bytes: usize) -> Result<Arc<Buffer>> {
        if let Some(available) = too_little_for(bytes) {
            let (needed, available) = (bytes.div_ceil(1 << 20), available >> 20);
            bail!(Memory, "this needs {needed} MiB of memory, and {available} MiB are available; use a smaller batch");
        }
        Ok(Arc::new(self.backend.allocate(DType::I32, bytes.div_ceil(DType::I32.size()))?))
    }
}
