//! Whether the process can have more memory. It is asked first, since a failed allocation ends the process.

use crate::Result;
use crate::board::System;
use crate::error::bail;

/// For less than this, the system is not asked: that would take longer than many plans run.
const MIN_CHECKED_BYTES: usize = 16 << 20;

/// The memory that is available, if it is known to be too little for `bytes`.
pub fn too_little_for(bytes: usize) -> Option<usize> {
    let available = (bytes >= MIN_CHECKED_BYTES).then(|| System::current().available_bytes())??;
    (available < bytes).then_some(available)
}

/// Refuses to take up to `bytes` more for `what`, if the process cannot have them.
pub fn check_free(bytes: usize, what: &str, advice: &str) -> Result<()> {
    if let Some(available) = too_little_for(bytes) {
        let (needed, available) = (bytes.div_ceil(1 << 20), available >> 20);
        bail!(Memory, "{what} may take {needed} MiB of memory, and {available} MiB are available; {advice}");
    }
    Ok(())
}
