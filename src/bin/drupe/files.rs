//! Paths that the user names: data to read, and outputs to write.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use clap::ValueEnum;
use drupe::data::{self, Reader, Splits};
use drupe::internal::read_text;
use drupe::{Error, ErrorKind, Result};

use crate::console;

/// What the built-in data set is called.
pub const DIGITS: &str = "digits";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Answer {
    Yes,
    No,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Mark {
    Point,
    Comma,
}

/// What a text file or a table may leave in doubt.
#[derive(clap::Args)]
pub struct TextFlags {
    /// The encoding of text files, such as windows-1251 or shift_jis [default: Unicode, else windows-1252].
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// Whether a table's first row names its columns [default: by its look].
    #[arg(long)]
    header: Option<Answer>,
    /// The decimal mark in numbers such as 1,234 [default: as in the table's other numbers].
    #[arg(long, value_name = "MARK")]
    decimal: Option<Mark>,
}

impl TextFlags {
    pub fn reader(&self) -> Reader {
        let mut reader = Reader::new();
        reader = self.encoding.iter().fold(reader, Reader::encoding);
        reader = self.header.iter().fold(reader, |reader, &answer| reader.header(answer == Answer::Yes));
        self.decimal.iter().fold(reader, |reader, &mark| reader.decimal_comma(mark == Mark::Comma))
    }

    /// A file's text. If its encoding is a guess, a note says so.
    pub fn read(&self, path: &Path) -> Result<String> {
        let decoded = read_text(path, self.encoding.as_deref())?;
        decoded.assumption.iter().for_each(|assumption| console::note(format!("note: {assumption}")));
        Ok(decoded.text)
    }

    /// The names in a file that has one a line. An empty line is a class with no name, unless that makes too many.
    pub fn labels(&self, path: &Path, classes: Option<usize>) -> Result<Vec<String>> {
        let text = self.read(path)?;
        let lines = text.trim_end().split_terminator(['\n', '\u{85}', '\u{2028}', '\u{2029}']);
        let mut labels: Vec<String> = lines.map(|line| line.trim_start_matches('\u{feff}').trim().to_owned()).collect();
        if classes.is_some_and(|classes| labels.len() > classes) {
            labels.retain(|label| !label.is_empty());
        }
        Ok(labels)
    }
}

/// Whether `path` stands for the built-in data. A file or folder of that name comes first.
pub fn is_digits(path: &Path) -> bool {
    path.as_os_str() == DIGITS && !path.exists()
}

pub fn open_splits(path: &Path, reader: &Reader) -> Result<Splits> {
    if is_digits(path) { Ok(data::digits()) } else { reader.open(path) }
}

pub fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|found| found.eq_ignore_ascii_case(extension))
}

/// Finds out, before the work is done, whether its result can be written. `path` itself is not touched.
pub fn check_writable(path: &Path) -> Result<()> {
    drupe::internal::check_writable(path).map_err(|cause| {
        let message = format!("cannot write {}: {cause}; name a file in a folder that you can write", path.display());
        Error::new(ErrorKind::Io, message)
    })
}

/// Tells a file from others by its length and its two ends, where each format has checksums or weights.
pub fn fingerprint(path: &Path) -> String {
    const END: u64 = 64 << 10;
    let read = || {
        let file = File::open(path)?;
        let len = file.metadata()?.len();
        let mut ends = vec![0; 2 * len.min(END) as usize];
        let (front, back) = ends.split_at_mut(len.min(END) as usize);
        file.read_exact_at(front, 0)?;
        file.read_exact_at(back, len.saturating_sub(END))?;
        std::io::Result::Ok(format!("{len}:{:08x}", crc32fast::hash(&ends)))
    };
    read().unwrap_or_default()
}

/// The same for any two names of one file, whether or not it exists yet.
pub fn resolved(path: &Path) -> PathBuf {
    let in_folder = || Some(std::path::absolute(path).ok()?.parent()?.canonicalize().ok()?.join(path.file_name()?));
    path.canonicalize().ok().or_else(in_folder).unwrap_or_else(|| path.to_owned())
}

/// Says which file an error is about.
pub fn about(path: &Path) -> impl Fn(Error) -> Error {
    move |fault| Error::new(fault.kind(), format!("{}: {fault}", path.display()))
}
