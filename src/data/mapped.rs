//! Arrays that stay in their files, so that they may be larger than memory.

use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};

use memmap2::Mmap;

use super::Array;
use super::raw::{CHUNK, Header, Kind, column_major_position, cut_short, unreadable};
use crate::Result;
use crate::board::System;
use crate::error::{bail, error};

/// Files up to this size are read, which leaves their owners free to overwrite them.
pub const SMALL_BYTES: u64 = 16 << 20;

/// The most bytes that one array, or one cache, should hold: a quarter of the machine's or the container's memory.
pub fn memory_share() -> usize {
    static SHARE: LazyLock<usize> = LazyLock::new(|| {
        let system = System::current();
        let number = |path: &str| system.text(path)?.split_whitespace().find_map(|word| word.parse().ok());
        let machine = number("proc/meminfo").map_or(2 << 30, |kibibytes: usize| kibibytes.saturating_mul(1024));
        machine.min(number("sys/fs/cgroup/memory.max").unwrap_or(usize::MAX)) / 4
    });
    *SHARE
}

pub fn map(file: &File) -> Result<Arc<Mmap>> {
    // SAFETY: sound while no process writes into the file, as `Array::open` asks. drupe itself replaces a file by a
    // rename, which leaves the mapped one as it is.
    unsafe { Mmap::map(file) }.map(Arc::new).map_err(unreadable)
}

/// The array whose packed numbers are these bytes of a mapped file.
pub fn array(map: Arc<Mmap>, bytes: Range<usize>, header: Header) -> Result<Array> {
    let (count, encoding) = (header.count()?, header.encoding);
    let (size, dtype) = (encoding.size, encoding.dtype());
    if bytes.len() != count * size {
        return Err(if bytes.len() < count * size { cut_short() } else { header.overfull() });
    }
    if (encoding.kind, size) == (Kind::Unsigned, 8) {
        let mut room = vec![0i64; CHUNK];
        for stored in map[bytes.clone()].chunks(CHUNK * size) {
            encoding.decode(&mut stored.to_vec(), bytemuck::cast_slice_mut(&mut room))?;
        }
    }
    Ok(Array::lazy(dtype, header.shape.clone(), CHUNK, move |chunk, start, room| {
        let (numbers, first, count) = (&map[bytes.clone()], chunk * CHUNK + start, room.len() / dtype.size());
        let mut stored = match header.column_major {
            false => numbers[first * size..][..count * size].to_vec(),
            true => (first..first + count)
                .flat_map(|position| &numbers[column_major_position(position, &header.shape) * size..][..size])
                .copied()
                .collect(),
        };
        encoding.decode(&mut stored, room).expect("only uint64 can fail, and it has been checked");
    }))
}

/// Copies a stream that is too large for memory into a nameless temporary file, and maps that.
pub fn spill(reader: &mut dyn Read, header: Header) -> Result<Array> {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    let bytes = (header.count()? * header.encoding.size) as u64;
    // `/tmp` is often held in memory.
    let folder = std::env::var_os("TMPDIR").map_or_else(|| PathBuf::from("/var/tmp"), PathBuf::from);
    let advice =
        format!("its {} MiB are too many for memory, and cannot be unpacked into {}", bytes >> 20, folder.display());
    let failed = |cause: io::Error| error!(Io, "{advice}: {cause}; set TMPDIR, or store the file uncompressed");
    let path = folder.join(format!(".drupe-{}-{}.data", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed)));
    let mut file = File::create_new(&path).map_err(failed)?;
    fs::remove_file(&path).map_err(failed)?;
    let space = nix::sys::statvfs::fstatvfs(&file).map_err(|cause| failed(cause.into()))?;
    if u128::from(space.blocks_available()) * u128::from(space.fragment_size()) < u128::from(bytes) {
        bail!(Io, "{advice}, which has too little room; set TMPDIR, or store the file uncompressed");
    }
    let copied = io::copy(&mut reader.take(bytes + 1), &mut file);
    let copied =
        copied.map_err(|cause| if cause.raw_os_error().is_some() { failed(cause) } else { unreadable(cause) })?;
    array(map(&file)?, 0..copied as usize, header)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::raw::{Encoding, read_array};

    #[test]
    fn a_spilled_array_is_the_one_that_memory_would_hold() {
        let bytes: Vec<u8> = (0..3 * 7001 * 8u32).map(|position| (position % 61) as u8).collect();
        for (kind, size) in [(Kind::Float, 8), (Kind::Signed, 2), (Kind::Unsigned, 8), (Kind::Bool, 1)] {
            for (big_endian, column_major) in [(false, false), (true, true)] {
                let encoding = Encoding { kind, size, big_endian };
                let header = || Header { encoding, shape: vec![3, 7001, 8 / size], column_major };
                let held = read_array(&mut &bytes[..], header()).unwrap();
                let spilled = spill(&mut &bytes[..], header()).unwrap();
                assert_eq!(spilled, held);
                assert_eq!(spilled.select(&[2, 0], held.dtype()), held.select(&[2, 0], held.dtype()));
                assert_eq!(spill(&mut &bytes[1..], header()), Err(cut_short()));
            }
        }
    }
}
