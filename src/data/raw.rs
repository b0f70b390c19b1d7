//! Reading the packed numbers that follow the header of a `.npy` or IDX file.

use std::io::{self, Read};

use super::array::element_count;
use super::{Array, mapped};
use crate::error::{bail, error};
use crate::graph::Buffer;
use crate::tensor::MAX_RANK;
use crate::{DType, Error, Result};

/// The most bytes that one array may take.
const MAX_BYTES: u64 = 4 << 40;

/// Elements converted at a time, so that no second copy of a large array is held.
pub const CHUNK: usize = 1 << 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Bool,
    Unsigned,
    Signed,
    Float,
}

/// How a file stores one number.
#[derive(Clone, Copy, Debug)]
pub struct Encoding {
    pub kind: Kind,
    /// In bytes: 1, 2, 4 or 8.
    pub size: usize,
    pub big_endian: bool,
}

impl Encoding {
    pub fn dtype(self) -> DType {
        match (self.kind, self.size) {
            (Kind::Bool, _) => DType::Bool,
            (Kind::Unsigned, 1) => DType::U8,
            (Kind::Signed, 4) => DType::I32,
            (Kind::Unsigned | Kind::Signed, _) => DType::I64,
            (Kind::Float, 2) => DType::F16,
            (Kind::Float, _) => DType::F32,
        }
    }

    /// Turns stored numbers into elements of [`Self::dtype`].
    pub fn decode(self, stored: &mut [u8], elements: &mut [u8]) -> Result<()> {
        if self.big_endian && self.size > 1 {
            stored.chunks_exact_mut(self.size).for_each(<[u8]>::reverse);
        }
        let words = stored.chunks_exact(self.size).map(|bytes| {
            let mut word = [0; 8];
            word[..bytes.len()].copy_from_slice(bytes);
            u64::from_le_bytes(word)
        });
        match (self.kind, self.size) {
            (Kind::Bool, _) => fill(elements, words.map(|word| u8::from(word != 0))),
            (Kind::Float, 8) => fill(elements, words.map(|word| f64::from_bits(word) as f32)),
            (Kind::Signed, 1) => fill(elements, words.map(|word| i64::from(word as i8))),
            (Kind::Signed, 2) => fill(elements, words.map(|word| i64::from(word as i16))),
            (Kind::Unsigned, 2..) => {
                if let Some(word) = words.clone().find(|&word| i64::try_from(word).is_err()) {
                    bail!(Unsupported, "it holds {word}, which is beyond int64; save it as floats");
                }
                fill(elements, words);
            }
            _ => elements.copy_from_slice(stored),
        }
        Ok(())
    }
}

fn fill<T: bytemuck::Pod>(bytes: &mut [u8], values: impl Iterator<Item = T>) {
    bytemuck::cast_slice_mut(bytes).iter_mut().zip(values).for_each(|(slot, value)| *slot = value);
}

/// What the start of a file says about the numbers that follow.
pub struct Header {
    pub encoding: Encoding,
    pub shape: Vec<usize>,
    pub column_major: bool,
}

impl Header {
    /// The number of elements, if the shape is within the limits.
    pub fn count(&self) -> Result<usize> {
        let shape = &self.shape;
        if shape.len() > MAX_RANK {
            bail!(Unsupported, "it has {} dimensions, and the limit is {MAX_RANK}", shape.len());
        }
        let extent =
            shape.iter().fold(self.encoding.size as u64, |bytes, &len| bytes.saturating_mul(len.max(1) as u64));
        element_count(shape).filter(|_| extent <= MAX_BYTES).ok_or_else(|| {
            error!(Format, "its shape {shape:?} is over the limit of {} TiB; the file may be damaged", MAX_BYTES >> 40)
        })
    }

    pub fn overfull(&self) -> Error {
        error!(Format, "the file is damaged: it holds more than the {:?} values that its header announces", self.shape)
    }
}

/// Reads an array's elements, and then the end of the stream, which is where gzip and zip check their checksums.
///
/// Memory is touched only as data arrives, so a header that lies about the size costs nothing.
pub fn read_array(reader: &mut dyn Read, header: Header) -> Result<Array> {
    let (count, encoding, shape) = (header.count()?, header.encoding, &header.shape);
    let dtype = encoding.dtype();
    if count.saturating_mul(dtype.size()) > mapped::memory_share() {
        return mapped::spill(reader, header);
    }
    let allocate = || {
        let exhausted = |_| error!(Memory, "there is not enough memory for its {dtype} array of shape {shape:?}");
        Buffer::host(dtype, count).map_err(exhausted)
    };
    let mut values = allocate()?;
    let mut stored = vec![0; count.min(CHUNK) * encoding.size];
    for elements in values.bytes_mut().chunks_mut(CHUNK * dtype.size()) {
        let stored = &mut stored[..elements.len() / dtype.size() * encoding.size];
        reader.read_exact(stored).map_err(unreadable)?;
        encoding.decode(stored, elements)?;
    }
    if reader.read(&mut [0]).map_err(unreadable)? != 0 {
        return Err(header.overfull());
    }
    if header.column_major && shape.len() > 1 {
        let mut reordered = allocate()?;
        to_row_major(values.bytes(), reordered.bytes_mut(), shape, dtype.size());
        values = reordered;
    }
    Ok(Array::from_buffer(values, header.shape))
}

fn to_row_major(source: &[u8], target: &mut [u8], shape: &[usize], size: usize) {
    for (position, element) in target.chunks_exact_mut(size).enumerate() {
        element.copy_from_slice(&source[column_major_position(position, shape) * size..][..size]);
    }
}

/// Where Fortran's order puts the element at a row-major position.
pub fn column_major_position(mut position: usize, shape: &[usize]) -> usize {
    // Peeling row-major digits off from the last axis, and pushing them on in that order, reverses them.
    let mut from = 0;
    for &len in shape.iter().rev() {
        from = from * len + position % len;
        position /= len;
    }
    from
}

pub fn read_bytes<const N: usize>(reader: &mut dyn Read) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    reader.read_exact(&mut bytes).map_err(unreadable)?;
    Ok(bytes)
}

/// A failure partway through a file, perhaps inside a decompressor.
pub fn unreadable(cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::UnexpectedEof => cut_short(),
        io::ErrorKind::OutOfMemory => error!(Memory, "there is not enough memory to read it; use a smaller file"),
        _ if cause.raw_os_error().is_some() => error!(Io, "cannot read it: {cause}"),
        _ => damaged(cause),
    }
}

pub fn cut_short() -> Error {
    error!(Format, "the file is cut short; copy or download it again")
}

pub fn damaged(cause: impl std::fmt::Display) -> Error {
    let cause = cause.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
    error!(Format, "the file is damaged ({cause}); copy or download it again")
}
