//! IDX, the format of MNIST and its relatives, and the folders that such files come in.

use std::io::Read;
use std::path::{Path, PathBuf};

use super::listing::{children, file_name};
use super::raw::{Encoding, Header, Kind, read_bytes};
use super::{Array, Dataset, Scaling, Splits};
use crate::error::{bail, error};
use crate::{DType, Result};

/// The encoding that a file's first four bytes announce, if they are IDX's.
pub fn encoding(start: &[u8]) -> Option<Encoding> {
    let &[0, 0, code, 1..=255, ..] = start else { return None };
    let (kind, size) = match code {
        0x08 => (Kind::Unsigned, 1),
        0x09 => (Kind::Signed, 1),
        0x0b => (Kind::Signed, 2),
        0x0c => (Kind::Signed, 4),
        0x0d => (Kind::Float, 4),
        0x0e => (Kind::Float, 8),
        _ => return None,
    };
    Some(Encoding { kind, size, big_endian: true })
}

pub fn header(reader: &mut dyn Read, encoding: Encoding) -> Result<Header> {
    let [.., rank] = read_bytes::<4>(reader)?;
    let shape = (0..rank).map(|_| Ok(u32::from_be_bytes(read_bytes(reader)?) as usize)).collect::<Result<_>>()?;
    Ok(Header { encoding, shape, column_major: false })
}

/// The `train` pair of a folder, with its `t10k` (or `test`) pair for validation, if it has IDX files.
pub fn read_folder(folder: &Path) -> Result<Option<Splits>> {
    let read = |words| find_images(folder, words)?.map(|path| read_pair(&path, Array::open(&path)?)).transpose();
    Ok(Splits::of_parts(read(&["train"])?, read(&["t10k", "test"])?))
}

/// The images read from `path`, with the labels that lie beside them.
pub fn read_pair(path: &Path, images: Array) -> Result<Dataset> {
    let name = file_name(path).replace("images", "labels").replace("idx3", "idx1");
    let plain = name.trim_end_matches(".gz");
    let candidates = [plain.to_owned(), format!("{plain}.gz")].map(|name| path.with_file_name(name));
    let labels = candidates.iter().find(|labels| file_name(path).contains("images") && labels.is_file());
    let labels = labels.ok_or_else(|| {
        error!(Input, "{} has no labels: they go beside it, with `labels` for `images` in the name", path.display())
    })?;
    let pixels = images.dtype() == DType::U8;
    let images = match *images.shape() {
        [count, height, width] => images.reshape(&[count, 1, height, width])?,
        _ => images,
    };
    let dataset = Dataset::new(images, Array::open(labels)?).map_err(|fault| fault.within(labels.display()))?;
    if pixels { dataset.scaled(Scaling::pixels()) } else { Ok(dataset) }
}

/// The one images file whose name has one of `words`. A plain file and its gzipped twin count as one.
fn find_images(folder: &Path, words: &[&str]) -> Result<Option<PathBuf>> {
    let wanted = |name: &str| {
        let named = name.contains("images") && words.iter().any(|word| name.contains(word));
        named && !name.starts_with('.') && name.trim_end_matches(".gz").ends_with("ubyte")
    };
    let paths = children(folder)?.into_iter();
    let mut found: Vec<_> = paths.filter(|path| wanted(&file_name(path)) && path.is_file()).collect();
    found.dedup_by_key(|path| file_name(path).trim_end_matches(".gz").replace('.', "-"));
    if let [first, second, ..] = &found[..] {
        bail!(
            Input,
            "both {} and {} could be meant; name one in place of the folder",
            first.display(),
            second.display()
        );
    }
    Ok(found.pop())
}
