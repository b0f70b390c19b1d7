//! Telling files apart by their first bytes.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use flate2::read::MultiGzDecoder;

use super::listing::file_name;
use super::raw::{Header, read_array, unreadable};
use super::{Array, Image, Npz, Pcm, Sound, idx, image, mapped, npy, pcm};
use crate::error::bail;
use crate::{Error, Result};

/// What a data file turned out to hold.
#[derive(Debug)]
#[non_exhaustive]
pub enum Contents {
    /// A NumPy array.
    Npy(Array),
    /// An array in the format of MNIST.
    Idx(Array),
    /// Named NumPy arrays.
    Npz(Npz),
    /// A JPEG or PNG picture.
    Image(Image),
    /// A WAV file.
    Sound(Sound),
}

type Variant = fn(Array) -> Contents;

impl Contents {
    /// Reads a file of any of these kinds, whatever it is called. All but an `.npz` may be gzipped, or be a pipe.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        if path.is_dir() {
            bail!(Input, "{} is a folder; name a file in it", path.display());
        }
        let mut file = File::open(path).map_err(|cause| Error::io("read", path, &cause))?;
        let start = first_bytes(&mut file).map_err(|fault| fault.within(path.display()))?;
        Self::from_file(path, file, &start)
    }

    /// Reads on from `start`, the file's first bytes.
    pub(super) fn from_file(path: &Path, mut file: File, start: &[u8]) -> Result<Self> {
        let contents = match start {
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => Npz::new(path, file).map(Self::Npz),
            [0x1f, 0x8b, ..] => {
                let mut unpacked = MultiGzDecoder::new(start.chain(file));
                first_bytes(&mut unpacked).and_then(|start| Self::from_stream(&start, &mut unpacked))
            }
            _ if file.metadata().is_ok_and(|file| file.len() > mapped::SMALL_BYTES) && is_array(start) => {
                mapped::map(&file).and_then(|map| {
                    let mut rest = &map[..];
                    let (kind, header) = Self::header(start, &mut rest)?;
                    let elements = map.len() - rest.len()..map.len();
                    mapped::array(map, elements, header).map(kind)
                })
            }
            _ => Self::from_stream(start, &mut file),
        };
        contents.map_err(|fault| fault.within(path.display()))
    }

    fn from_stream(start: &[u8], rest: &mut (dyn Read + Send)) -> Result<Self> {
        pcm::refuse_foreign(start)?;
        let mut reader = BufReader::new(start.chain(rest));
        if is_array(start) {
            let (kind, header) = Self::header(start, &mut reader)?;
            read_array(&mut reader, header).map(kind)
        } else if image::format(start).is_some() {
            Image::read(&mut reader).map(Self::Image)
        } else if pcm::is_wav(start) {
            Pcm::new(reader, None).and_then(Sound::read).map(Self::Sound)
        } else if let Some(fault) = image::foreign(start) {
            Err(fault)
        } else if start.is_empty() {
            bail!(Format, "the file is empty")
        } else {
            bail!(Format, "it is not a .npy, .npz, IDX, JPEG, PNG or WAV file, or its start is damaged")
        }
    }

    fn header(start: &[u8], reader: &mut dyn Read) -> Result<(Variant, Header)> {
        Ok(match idx::encoding(start) {
            Some(encoding) => (Self::Idx, idx::header(reader, encoding)?),
            None => (Self::Npy, npy::header(reader)?),
        })
    }

    /// What to call it in a message.
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::Npy(_) => "a single .npy array",
            Self::Idx(_) => "an IDX file",
            Self::Npz(_) => "an .npz archive",
            Self::Image(_) => "a picture",
            Self::Sound(_) => "a sound",
        }
    }
}

fn is_array(start: &[u8]) -> bool {
    start.starts_with(npy::MAGIC) || idx::encoding(start).is_some()
}

/// Whether [`Contents`] has a reader for what starts so.
pub(super) fn is_known(start: &[u8]) -> bool {
    is_array(start)
        || pcm::is_wav(start)
        || image::format(start).is_some()
        || matches!(start, [b'P', b'K', 3, 4, ..] | [0x1f, 0x8b, ..])
}

/// Whether a file, plain or gzipped, is text. A pipe cannot be looked into, and goes by its name.
pub fn is_text(path: &Path) -> bool {
    let name = file_name(path).to_lowercase();
    let named = [".csv", ".tsv", ".txt"].iter().any(|ending| name.trim_end_matches(".gz").ends_with(ending));
    if !path.is_file() {
        return named && !path.is_dir();
    }
    let mut start = Vec::new();
    // Whatever goes wrong here is reported when the file is read.
    let _ = File::open(path).and_then(|file| file.take(512).read_to_end(&mut start));
    if start.starts_with(&[0x1f, 0x8b]) {
        start.clear();
        let _ = File::open(path).and_then(|file| MultiGzDecoder::new(file).take(512).read_to_end(&mut start));
    }
    let marked = matches!(start[..], [0xff, 0xfe, ..] | [0xfe, 0xff, ..]);
    !is_known(&start)
        && !start.is_empty()
        && (named || marked || !start.iter().any(|byte| matches!(byte, 1..=8 | 14..=25)))
}

pub fn first_bytes(reader: &mut dyn Read) -> Result<Vec<u8>> {
    let mut start = Vec::new();
    reader.take(12).read_to_end(&mut start).map_err(unreadable)?;
    Ok(start)
}
