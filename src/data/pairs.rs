//! NumPy inputs and targets that belong together by their names: two `.npy` files, or two arrays of an `.npz`.

use std::path::{Path, PathBuf};

use super::listing::{children, file_name};
use super::{Array, Dataset, Npz, Splits};
use crate::Result;
use crate::error::{bail, error};
use crate::order::Order as _;

const INPUT_WORDS: [&str; 5] = ["x", "images", "inputs", "features", "data"];
const TARGET_WORDS: [&str; 5] = ["y", "labels", "targets", "label", "target"];
const HELD_OUT_WORDS: [&str; 4] = ["val", "valid", "validation", "test"];

fn words(name: &str) -> Vec<String> {
    name.to_lowercase().split(['_', '-', '.', ' ']).map(str::to_owned).collect()
}

/// The name that has a word for targets where `inputs` has one for inputs, as `y_train` has for `X_train`.
fn partner<'a>(inputs: &str, names: &'a [String]) -> Option<&'a String> {
    let inputs = words(inputs);
    names.iter().find(|name| {
        let targets = words(name);
        let differences: Vec<_> = inputs.iter().zip(&targets).filter(|(x, y)| x != y).collect();
        let swapped = |x: &str, y: &str| INPUT_WORDS.contains(&x) && TARGET_WORDS.contains(&y);
        inputs.len() == targets.len() && matches!(differences[..], [(x, y)] if swapped(x, y))
    })
}

/// Reads the pair to train on, and the one that its name marks as held out.
fn splits(names: &[String], mut read: impl FnMut(&str, &str) -> Result<Dataset>) -> Result<Option<Splits>> {
    let mut pairs: Vec<_> = names.iter().filter_map(|name| Some((name, partner(name, names)?))).collect();
    let held_out = |name: &str| HELD_OUT_WORDS.iter().position(|word| words(name).iter().any(|known| known == word));
    pairs.order_by_key(|(name, _)| (held_out(name), name.len()));
    let mut part =
        |wanted| pairs.iter().find(|(name, _)| held_out(name).is_some() == wanted).map(|(x, y)| read(x, y)).transpose();
    Ok(Splits::of_parts(part(false)?, part(true)?))
}

pub fn read_archive(path: &Path, mut npz: Npz) -> Result<Splits> {
    let names = npz.names().to_vec();
    let mut read =
        |x: &str, y: &str| Dataset::new(npz.read(x)?, npz.read(y)?).map_err(|fault| fault.within(path.display()));
    match &names[..] {
        _ if ["x", "y"].iter().all(|name| names.iter().any(|known| known == name)) => {
            Ok(Splits::new(read("x", "y")?, None))
        }
        [x, y] if x == "arr_0" && y == "arr_1" => Ok(Splits::new(read(x, y)?, None)),
        _ => splits(&names, read)?.ok_or_else(|| {
            error!(Input, "{} has the arrays {names:?}; save inputs and targets as x and y", path.display())
        }),
    }
}

pub fn read_folder(folder: &Path) -> Result<Option<Splits>> {
    splits(&arrays_in(folder)?, |x, y| read_files(Array::open(folder.join(x))?, &folder.join(y)))
}

/// The inputs read from `path`, with the targets that are named or that lie beside them.
pub fn read_pair(path: &Path, inputs: Array, targets: Option<&Path>) -> Result<Dataset> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let beside = || Some(path.with_file_name(partner(&file_name(path), &arrays_in(folder).ok()?)?));
    let Some(targets) = targets.map(PathBuf::from).or_else(beside) else {
        bail!(
            Input,
            "{} is a single .npy array, with no targets to learn; name their file as the target, or call the two \
             files x.npy and y.npy",
            path.display()
        );
    };
    read_files(inputs, &targets)
}

fn read_files(inputs: Array, targets: &Path) -> Result<Dataset> {
    Dataset::new(inputs, Array::open(targets)?).map_err(|fault| fault.within(targets.display()))
}

fn arrays_in(folder: &Path) -> Result<Vec<String>> {
    let mut names: Vec<_> = children(folder)?.iter().map(|path| file_name(path)).collect();
    names.retain(|name| !name.starts_with('.') && name.trim_end_matches(".gz").ends_with(".npy"));
    Ok(names)
}
