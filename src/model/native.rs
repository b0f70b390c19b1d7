//! The `.drupe` file, which `docs/file-format.md` specifies.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::Path;
use std::ptr::NonNull;
use std::sync::Arc;

use memmap2::Mmap;
use serde::{Deserialize, Serialize};

use super::metadata::Entry;
use super::program::{Program, dtype_named, element_count};
use super::{Contents, Metadata, Role, Stored};
use crate::atomic::write_atomically;
use crate::device::check_free;
use crate::error::{bail, error};
use crate::graph::{Buffer, Memory};
use crate::{DType, Result, Tensor};

const _: () = assert!(cfg!(target_endian = "little"), "tensors are used as they lie in the file");

/// The first byte and the line ending show a transfer that treated the file as text.
pub const MAGIC: &[u8; 8] = b"\x89DRUPE\r\n";
const VERSION: u64 = 1;
/// The magic, the version, the file's length and the header's length.
const PREAMBLE: usize = 32;
const CHECKSUM: usize = 4;
const ALIGNMENT: usize = 64;
const MAX_HEADER: usize = 64 << 20;
/// The most memory that a byte of the header becomes: an empty text or item, in a list that grows by doubling.
const HEADER_GROWTH: usize = 48;
/// The name of the program that is the model.
const FORWARD: &str = "forward";
/// The key of the metadata that marks a checkpoint, and gives its version.
pub const CHECKPOINT: &str = "drupe.checkpoint";

/// Written by position, like all that it holds: never add, remove or reorder a field.
#[derive(Serialize, Deserialize)]
struct Header {
    programs: BTreeMap<String, Program>,
    tensors: Vec<Record>,
    metadata: BTreeMap<String, Entry>,
}

#[derive(Serialize, Deserialize)]
struct Record {
    names: Vec<String>,
    role: Role,
    dtype: String,
    shape: Vec<usize>,
    /// From the start of the data.
    offset: usize,
}

fn encoding() -> impl bincode::config::Config {
    // The decoder counts a number as its size in memory, which is at most eight times its size in the file.
    bincode::config::standard().with_limit::<{ 8 * MAX_HEADER }>()
}

/// Reads a file that starts with [`MAGIC`]. The tensors stay in the mapping.
pub fn read(file: &Arc<Mmap>) -> Result<Contents> {
    match read_parts(file)? {
        (Some(program), stored, metadata) => Ok(Contents { program, stored, metadata }),
        (_, _, metadata) if metadata.text(CHECKPOINT).is_some() => {
            bail!(
                Format,
                "it is a checkpoint, not a model; end its run with `drupe train --resume`, or pass it as --weights"
            )
        }
        _ => bail!(Format, "it holds tensors but no model"),
    }
}

/// The model's program, if it has one, its tensors and its metadata.
pub fn read_parts(file: &Arc<Mmap>) -> Result<(Option<Program>, Vec<Stored>, Metadata)> {
    let (header, data) = unframe(file)?;
    check_free(header.len() * HEADER_GROWTH, "its program and metadata", "free some")?;
    let (mut header, _): (Header, _) = bincode::serde::borrow_decode_from_slice(header, encoding())
        .map_err(|cause| error!(Format, "its header cannot be read ({cause}); a newer drupe may have written it"))?;
    let mut end = 0;
    let stored = header.tensors.into_iter().map(|record| {
        // Shared bytes would let a small file stand for any amount of data.
        if record.offset < end {
            bail!(Format, "the file is damaged: the tensor {:?} overlaps another; save it again", record.names);
        }
        let tensor = map_tensor(file, data, &record)?;
        end = record.offset + tensor.numel() * tensor.dtype().size();
        Ok(Stored { names: record.names, role: record.role, tensor })
    });
    let stored = stored.collect::<Result<_>>()?;
    Ok((header.programs.remove(FORWARD), stored, Metadata(header.metadata)))
}

/// Checks the length, checksum and version, and returns the header and the data.
fn unframe(file: &Mmap) -> Result<(&[u8], &[u8])> {
    const FIX: &str = "copy or save it again";
    let Some((body, checksum)) = file.split_last_chunk::<CHECKSUM>().filter(|(body, _)| body.len() >= PREAMBLE) else {
        bail!(Format, "the file is cut short at {} bytes; {FIX}", file.len());
    };
    let [_, version, length, header_length]: [u64; 4] = bytemuck::pod_read_unaligned(&body[..PREAMBLE]);
    if length != file.len() as u64 {
        bail!(Format, "the file is damaged or cut short: it has {} bytes, and should have {length}; {FIX}", file.len());
    }
    if super::file::checksum(file, 0..body.len()) != u32::from_le_bytes(*checksum) {
        bail!(Format, "the file is damaged: its checksum does not match; {FIX}");
    }
    if version != VERSION {
        bail!(Unsupported, "it is in format version {version}, and this drupe reads version {VERSION}; update drupe");
    }
    check_header_length(header_length)?;
    let header_end = PREAMBLE + header_length as usize;
    match body.get(header_end.next_multiple_of(ALIGNMENT)..) {
        Some(data) => Ok((&body[PREAMBLE..header_end], data)),
        None => bail!(Format, "the file is damaged: its header runs past its end; {FIX}"),
    }
}

fn check_header_length(length: u64) -> Result<()> {
    if length > MAX_HEADER as u64 {
        bail!(Unsupported, "the program and metadata take {length} bytes, and the limit is {MAX_HEADER}");
    }
    Ok(())
}

/// A tensor over its bytes in `data`, which is part of `file`.
fn map_tensor(file: &Arc<Mmap>, data: &[u8], record: &Record) -> Result<Tensor> {
    let (dtype, len) = (dtype_named(&record.dtype)?, element_count(&record.shape)?);
    let bytes = data.get(record.offset..).and_then(|rest| rest.get(..len * dtype.size()));
    let bytes = bytes.filter(|_| record.offset.is_multiple_of(ALIGNMENT));
    let Some(bytes) = bytes.filter(|bytes| dtype != DType::Bool || bytes.iter().all(|&byte| byte <= 1)) else {
        bail!(Format, "the file is damaged: it lacks valid data for the tensor {:?}; save it again", record.names);
    };
    // SAFETY: a mapping starts on a page, and both the data and this offset on a multiple of `ALIGNMENT`. The bytes
    // hold `len` elements, the buffer keeps the mapping alive, and `Memory::File` is never written.
    let buffer =
        unsafe { Buffer::from_raw(NonNull::from(bytes).cast(), len, dtype, Memory::File, Box::new(file.clone())) };
    Ok(Tensor::from_buffer(buffer, &record.shape))
}

/// Writes the tensors as they are now.
pub fn write(path: &Path, program: Option<&Program>, stored: &[Stored], metadata: &Metadata) -> Result<()> {
    let buffers = stored.iter().map(Stored::data).collect::<Result<Vec<_>>>()?;
    let mut data_length = 0;
    let tensors = stored.iter().zip(&buffers).map(|(Stored { names, role, tensor }, buffer)| {
        let offset = data_length;
        data_length += buffer.bytes().len().next_multiple_of(ALIGNMENT);
        let (dtype, shape) = (tensor.dtype().to_string(), tensor.shape().to_vec());
        Record { names: names.clone(), role: *role, dtype, shape, offset }
    });
    let programs = program.map(|program| (FORWARD.into(), program.clone())).into_iter().collect();
    let header = Header { programs, tensors: tensors.collect(), metadata: metadata.0.clone() };
    let header = bincode::serde::encode_to_vec(&header, encoding())
        .map_err(|cause| error!(Format, "cannot encode the model: {cause}"))?;
    check_header_length(header.len() as u64)?;

    let length = (PREAMBLE + header.len()).next_multiple_of(ALIGNMENT) + data_length + CHECKSUM;
    let numbers = [VERSION, length as u64, header.len() as u64];
    let front = [MAGIC, bytemuck::bytes_of(&numbers), &header].concat();
    write_atomically(path, |file| {
        write_blocks(file, std::iter::once(&front[..]).chain(buffers.iter().map(|buffer| buffer.bytes())))
    })
}

/// Writes each block padded to the alignment, then the checksum of it all.
fn write_blocks<'a>(file: &mut impl Write, blocks: impl Iterator<Item = &'a [u8]>) -> io::Result<()> {
    let mut checksum = crc32fast::Hasher::new();
    for bytes in blocks.flat_map(|block| [block, &[0; ALIGNMENT][..block.len().wrapping_neg() % ALIGNMENT]]) {
        checksum.update(bytes);
        file.write_all(bytes)?;
    }
    file.write_all(&checksum.finalize().to_le_bytes())
}
