//! The pictures that `-o` asks for: one file, or a folder with one for each input.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use drupe::data::Image;
use drupe::{Error, ErrorKind, Result};

use super::feed::Job;
use super::lens::Shot;
use super::task::Task;
use crate::console;
use crate::files::{check_writable, has_extension};

pub struct Canvas {
    path: PathBuf,
    is_folder: bool,
    /// Files that no picture may replace: the inputs, and the pictures written so far.
    taken: HashSet<PathBuf>,
    count: usize,
}

fn is_picture(path: &Path) -> bool {
    ["png", "jpg", "jpeg"].iter().any(|end| has_extension(path, end))
}

impl Canvas {
    /// A canvas, if `path` is named as a picture or, for a model that makes pictures, as a folder.
    pub fn for_path(path: &Path, task: Task, jobs: &[Job]) -> Result<Option<Self>> {
        let slash = path.as_os_str().as_encoded_bytes().ends_with(b"/");
        let is_folder =
            task != Task::Other && (slash || path.is_dir() || (path.extension().is_none() && !path.exists()));
        let taken: HashSet<_> = jobs.iter().flat_map(|(paths, _)| paths).flat_map(fs::canonicalize).collect();
        let shown = path.display();
        if is_folder {
            let failed = |cause| Error::new(ErrorKind::Io, format!("cannot make the folder {shown}: {cause}"));
            let path = fs::create_dir_all(path).and_then(|()| fs::canonicalize(path)).map_err(failed)?;
            check_writable(&path.join("picture.png"))?;
            return Ok(Some(Self { path, is_folder, taken, count: 0 }));
        }
        check_writable(path)?;
        if !is_picture(path) {
            return Ok(None);
        } else if task == Task::Other {
            refuse!(
                "-o {shown} draws boxes or a mask, but the model seems to give neither; see --detector and --segment"
            );
        } else if jobs.len() > 1 {
            refuse!("there are {} inputs, and {shown} holds one picture; give -o a folder, such as out/", jobs.len());
        } else if fs::canonicalize(path).is_ok_and(|path| taken.contains(&path)) {
            refuse!("{shown} is the input; give -o another name");
        }
        Ok(Some(Self { path: path.into(), is_folder, taken, count: 0 }))
    }

    /// In a folder, a picture is named after its input. Each frame of a stream replaces a single file.
    pub fn save(&mut self, shot: &Shot, image: &Image, lossless: bool) -> Result<()> {
        self.count += 1;
        if !self.is_folder {
            return image.save(&self.path);
        }
        let stem = match shot.frame {
            Some((number, _)) => format!("frame{number:06}"),
            None => shot.origin.file_stem().unwrap_or_default().to_string_lossy().into_owned(),
        };
        let end = if lossless || has_extension(&shot.origin, "png") { "png" } else { "jpg" };
        let (mut path, mut copy) = (self.path.join(format!("{stem}.{end}")), 1);
        while !self.taken.insert(fs::canonicalize(&path).unwrap_or_else(|_| path.clone())) {
            copy += 1;
            path = self.path.join(format!("{stem}-{copy}.{end}"));
        }
        image.save(path)
    }

    pub fn finish(&self) -> Result<()> {
        match (self.count, self.path.display()) {
            (0, path) => refuse!("there is nothing to draw in {path}, since no input is a picture"),
            (count, path) if self.is_folder => console::note(format!("wrote {path}: {count} pictures")),
            (_, path) => console::note(format!("wrote {path}")),
        }
        Ok(())
    }
}
