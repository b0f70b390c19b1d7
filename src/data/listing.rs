//! The entries of a folder, and their names.

use std::path::{Path, PathBuf};

use crate::order::Order as _;
use crate::{Error, Result};

/// In the order of their names.
pub fn children(folder: &Path) -> Result<Vec<PathBuf>> {
    let paths = folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = paths.map_err(|cause| Error::io("read", folder, &cause))?;
    paths.order_by(Ord::cmp);
    Ok(paths)
}

pub fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}
