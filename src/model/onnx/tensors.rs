//! A `TensorProto`'s elements: raw in the model's file, in a file beside it, or as a list of numbers.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use memmap2::Mmap;

use super::schema::entry;
use super::wire::fields;
use crate::error::{bail, error};
use crate::graph::Buffer;
use crate::model::file;
use crate::model::program::element_count;
use crate::model::weights::storage::{Budget, Encoding, View, damaged, mapped};
use crate::tensor::MAX_RANK;
use crate::{Result, Tensor};

/// What one of ONNX's numbers for element types stands for.
pub fn encoding(code: i64) -> Result<Encoding> {
    let lacking = match code {
        1 => return Ok(Encoding::F32),
        2 => return Ok(Encoding::U8),
        3 => return Ok(Encoding::I8),
        5 => return Ok(Encoding::I16),
        6 => return Ok(Encoding::I32),
        7 => return Ok(Encoding::I64),
        9 => return Ok(Encoding::Bool),
        10 => return Ok(Encoding::F16),
        11 => return Ok(Encoding::F64),
        16 => return Ok(Encoding::Bf16),
        4 => "uint16",
        8 => "string",
        12 => "uint32",
        13 => "uint64",
        14 | 15 => "complex",
        17..=20 | 24 => "float8",
        21..=23 => "of four bits",
        _ => &format!("number {code}"),
    };
    bail!(Unsupported, "drupe lacks ONNX's element type {lacking}; export the model in float32 and int64")
}

pub struct Reader<'a> {
    file: &'a Arc<Mmap>,
    path: &'a Path,
    budget: Budget,
    external: HashMap<PathBuf, (Arc<Mmap>, Budget)>,
}

impl<'a> Reader<'a> {
    pub fn new(file: &'a Arc<Mmap>, path: &'a Path) -> Self {
        Self { file, path, budget: Budget::of(file), external: HashMap::new() }
    }

    /// `message` is a part of the model's file.
    pub fn read(&mut self, message: &[u8]) -> Result<Tensor> {
        let (mut dims, mut code, mut raw, mut is_external) = (Vec::new(), 0, None, false);
        let (mut location, mut offset, mut length) = ("", "0", None);
        fields(message, |number, field| {
            match number {
                1 => field.ints(|size| dims.extend((dims.len() <= MAX_RANK).then_some(size)))?,
                2 => code = field.int()?,
                3 => bail!(Unsupported, "it is stored in segments; export the model again"),
                9 => raw = Some(field.bytes()?),
                13 => match entry(field)? {
                    ("location", value) => location = value,
                    ("offset", value) => offset = value,
                    ("length", value) => length = Some(value),
                    _ => {}
                },
                14 => is_external = field.int()? == 1,
                _ => {}
            }
            Ok(())
        })?;
        // Each call of a function has its constants read again.
        self.budget.spend((message.len() - raw.map_or(0, <[u8]>::len)) as u64)?;
        let shape: Result<Vec<usize>, _> = dims.into_iter().map(usize::try_from).collect();
        let view = View::dense(encoding(code)?, &shape.map_err(|_| damaged("it has a negative size"))?)?;
        let len = element_count(&view.shape)? * view.encoding.size();
        let fits = |found: usize| match found == len {
            true => Ok(()),
            false => Err(damaged(format_args!("it has {found} bytes, and its shape needs {len}"))),
        };
        if is_external {
            let number = |text: &str| text.parse::<usize>().map_err(|_| damaged("its place is not a number"));
            fits(length.map_or(Ok(len), number)?)?;
            let (data, budget) = self.beside(location)?;
            let storage = mapped(data, number(offset)?, len).map_err(|error| error.within(location))?;
            return view.read(budget, |_| Ok(storage));
        }
        let storage = match raw {
            Some(raw) => mapped(self.file, raw.as_ptr().addr() - self.file.as_ptr().addr(), raw.len())?,
            None => Arc::new(Buffer::from_vec(listed(message, view.encoding)?)),
        };
        fits(storage.len())?;
        view.read(&mut self.budget, |_| Ok(storage))
    }

    /// The file of external data at `location`, which must be inside the model's folder.
    fn beside(&mut self, location: &str) -> Result<&mut (Arc<Mmap>, Budget)> {
        let outside = || {
            error!(Format, "its data is in {location:?}, outside the model's folder; save the data beside the model")
        };
        if !Path::new(location).components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir)) {
            return Err(outside());
        }
        let folder = self.path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        let real = folder.join(location).canonicalize().map_err(|cause| {
            error!(Io, "its data is in {location:?}, which cannot be read ({cause}); copy that file beside the model")
        })?;
        // A download cache links the model and its data alike to one other folder.
        let homes =
            [folder.canonicalize().ok(), self.path.canonicalize().ok().and_then(|model| Some(model.parent()?.into()))];
        if !homes.iter().flatten().any(|home| real.starts_with(home)) {
            return Err(outside());
        }
        Ok(match self.external.entry(real) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let data = file::map(new.key())?;
                let budget = Budget::of(&data);
                new.insert((data, budget))
            }
        })
    }
}

/// The bytes of elements that are written as numbers. Small floats are written as the integers of their bits.
fn listed(message: &[u8], encoding: Encoding) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    fields(message, |number, field| {
        match (number, encoding) {
            (4, Encoding::F32) => bytes.extend(field.fixed::<4>()?.as_flattened()),
            (10, Encoding::F64) => bytes.extend(field.fixed::<8>()?.as_flattened()),
            (_, Encoding::F32 | Encoding::F64) => {}
            (5 | 7, _) => field.ints(|number| bytes.extend(&number.to_le_bytes()[..encoding.size()]))?,
            _ => {}
        }
        Ok(())
    })?;
    Ok(bytes)
}
