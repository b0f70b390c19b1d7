//! NumPy's `.npy` format: a header written as a Python dictionary, then packed numbers.

use std::io::{self, Read, Write};

use super::Array;
use super::raw::{Encoding, Header, Kind, damaged, read_array, read_bytes, unreadable};
use crate::error::{bail, error};
use crate::{DType, Result};

pub const MAGIC: &[u8; 6] = b"\x93NUMPY";

/// A header for the most dimensions takes under 500 bytes.
const MAX_HEADER_BYTES: usize = 1 << 16;

/// Reads a whole file.
pub fn read(reader: &mut dyn Read) -> Result<Array> {
    let header = header(reader)?;
    read_array(reader, header)
}

pub fn header(reader: &mut dyn Read) -> Result<Header> {
    let [magic @ .., major, minor] = read_bytes::<8>(reader)?;
    if &magic != MAGIC {
        bail!(Format, "it is not a NumPy array");
    }
    let len = match major {
        1 => u16::from_le_bytes(read_bytes(reader)?).into(),
        2 | 3 => u32::from_le_bytes(read_bytes(reader)?) as usize,
        _ => bail!(Unsupported, "it is in version {major}.{minor} of the .npy format, and 1 to 3 can be read"),
    };
    if len > MAX_HEADER_BYTES {
        return Err(damaged(format!("a header of {len} bytes, over the limit of {MAX_HEADER_BYTES}")));
    }
    let mut header = vec![0; len];
    reader.read_exact(&mut header).map_err(unreadable)?;
    let header = String::from_utf8_lossy(&header).replace('"', "'").replace(char::is_whitespace, "");

    let missing = |key| damaged(format!("its header has no valid {key}"));
    let encoding = encoding(value(&header, "descr").ok_or_else(|| missing("descr"))?)?;
    let column_major = match value(&header, "fortran_order") {
        Some(rest) if rest.starts_with("True") => true,
        Some(rest) if rest.starts_with("False") => false,
        _ => return Err(missing("fortran_order")),
    };
    let shape = value(&header, "shape").and_then(shape).ok_or_else(|| missing("shape"))?;
    Ok(Header { encoding, shape, column_major })
}

/// The header from the start of a key's value onwards.
fn value<'a>(header: &'a str, key: &str) -> Option<&'a str> {
    Some(header.split_once(&format!("'{key}':"))?.1)
}

fn shape(text: &str) -> Option<Vec<usize>> {
    let (lengths, _) = text.strip_prefix('(')?.split_once(')')?;
    // Python 2 wrote long integers as `3L`.
    lengths.split_terminator(',').map(|len| len.trim_end_matches('L').parse().ok()).collect()
}

fn encoding(text: &str) -> Result<Encoding> {
    let refuse = |what: &str| error!(Unsupported, "it holds {what}; save plain numbers, as `.astype('float32')` gives");
    let Some((descr, _)) = text.strip_prefix('\'').and_then(|text| text.split_once('\'')) else {
        return Err(refuse("records"));
    };
    let (kind, size) = match descr.trim_start_matches(['<', '>', '|', '=']).as_bytes() {
        b"b1" | b"?" => (Kind::Bool, b'1'),
        &[b'u', size @ (b'1' | b'2' | b'4' | b'8')] => (Kind::Unsigned, size),
        &[b'i', size @ (b'1' | b'2' | b'4' | b'8')] => (Kind::Signed, size),
        &[b'f', size @ (b'2' | b'4' | b'8')] => (Kind::Float, size),
        [b'O', ..] => return Err(refuse("pickled Python objects")),
        [b'U' | b'S', ..] => return Err(refuse("text")),
        [b'c', ..] => return Err(refuse("complex numbers")),
        _ => return Err(refuse(&format!("values of type {descr:?}"))),
    };
    Ok(Encoding { kind, size: usize::from(size - b'0'), big_endian: descr.starts_with('>') })
}

/// The content of the array's file.
pub fn to_bytes(array: &Array) -> Vec<u8> {
    let mut bytes = Vec::new();
    write(&mut bytes, array).expect("writing to memory cannot fail");
    bytes
}

pub fn write(writer: &mut dyn Write, array: &Array) -> io::Result<()> {
    let descr = match array.dtype() {
        DType::Bool => "|b1",
        DType::U8 => "|u1",
        DType::I32 => "<i4",
        DType::I64 => "<i8",
        DType::F16 => "<f2",
        DType::F32 => "<f4",
    };
    let lengths = array.shape().iter().map(usize::to_string).collect::<Vec<_>>().join(", ");
    let comma = if array.shape().len() == 1 { "," } else { "" };
    let header = format!("{{'descr': '{descr}', 'fortran_order': False, 'shape': ({lengths}{comma}), }}");
    // Spaces and a newline pad the header, so that the values start on a multiple of 64 bytes.
    let prefix = MAGIC.len() + 4;
    let len = (prefix + header.len() + 1).next_multiple_of(64) - prefix;
    writer.write_all(MAGIC)?;
    writer.write_all(&[1, 0])?;
    writer.write_all(&(len as u16).to_le_bytes())?;
    writeln!(writer, "{header:0$}", len - 1)?;
    array.write_elements(writer)
}
