//! The binary version of CIFAR-10 and CIFAR-100: records of label bytes and three planes of 32 x 32.

use std::fs::File;
use std::path::{Path, PathBuf};

use super::listing::{children, file_name};
use super::raw::cut_short;
use super::{Array, Dataset, Scaling, Splits, encoding, mapped};
use crate::error::bail;
use crate::{DType, Error, Result};

const PIXELS: usize = 3 * 32 * 32;

/// Whether a file is a batch. The format has no mark, so this goes by the name and the length.
pub fn is_batch(path: &Path) -> bool {
    let (name, len) = (file_name(path), path.metadata().map_or(0, |file| file.len() as usize));
    let named = name.starts_with("data_batch") || name.starts_with("test_batch");
    name.ends_with(".bin") && path.is_file() && (named || record_len(len).is_some())
}

/// CIFAR-100 has a coarse label before the fine one.
fn record_len(file_len: usize) -> Option<usize> {
    [PIXELS + 1, PIXELS + 2].into_iter().find(|&len| file_len > 0 && file_len.is_multiple_of(len))
}

/// The training batches of a folder, with its test batch for validation, if it has any.
pub fn read_folder(folder: &Path) -> Result<Option<Splits>> {
    let paths: Vec<_> = children(folder)?.into_iter().filter(|path| is_batch(path)).collect();
    let part = |starts: &[&str]| {
        let wanted = |path: &&PathBuf| starts.iter().any(|start| file_name(path).starts_with(start));
        let paths: Vec<_> = paths.iter().filter(wanted).cloned().collect();
        (!paths.is_empty()).then(|| read(&paths)).transpose()
    };
    Splits::of_parts(part(&["data_batch", "train"])?, part(&["test"])?).map(|splits| named(splits, folder)).transpose()
}

pub fn read_file(path: &Path) -> Result<Splits> {
    named(Splits::new(read(&[path.to_owned()])?, None), path.parent().unwrap_or(path))
}

fn named(mut splits: Splits, folder: &Path) -> Result<Splits> {
    let lists = ["batches.meta.txt", "fine_label_names.txt"].map(|name| folder.join(name));
    if let Some(list) = lists.iter().find(|list| list.is_file()) {
        let text = encoding::read(list, None)?.text;
        splits.classes = text.lines().map(str::trim).filter(|name| !name.is_empty()).map(str::to_owned).collect();
    }
    Ok(splits)
}

fn read(paths: &[PathBuf]) -> Result<Dataset> {
    // Each file with the length of its records, and the number of its first sample.
    let (mut files, mut labels) = (Vec::new(), Vec::new());
    for path in paths {
        let file = File::open(path).map_err(|cause| Error::io("read", path, &cause))?;
        let map = mapped::map(&file).map_err(|fault| fault.within(path.display()))?;
        let len = record_len(map.len()).ok_or_else(|| cut_short().within(path.display()))?;
        let (first, classes) = (labels.len(), if len == PIXELS + 1 { 10 } else { 100 });
        labels.extend(map.chunks(len).map(|record| record[len - PIXELS - 1]));
        if let Some(odd) = labels[first..].iter().position(|&label| label >= classes) {
            let (path, label) = (path.display(), labels[first + odd]);
            bail!(Format, "{path}: record {} has the label {label}; it is damaged, or not a CIFAR batch", odd + 1);
        }
        files.push((map, len, first));
    }
    let count = labels.len();
    let images = Array::lazy(DType::U8, vec![count, 3, 32, 32], PIXELS, move |sample, start, room| {
        let (map, len, first) = &files[files.partition_point(|&(_, _, first)| first <= sample) - 1];
        room.copy_from_slice(&map[(sample - first + 1) * len - PIXELS + start..][..room.len()]);
    });
    Dataset::new(images, Array::from_vec(labels, &[count])?)?.scaled(Scaling::pixels())
}
