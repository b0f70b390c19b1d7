//! Finding the table in a text: its delimiter, its width, and the rows around it.

use std::collections::BTreeMap;

use csv::{ReaderBuilder, StringRecord};

use super::number::Cell;
use crate::Result;
use crate::data::mapped::memory_share;
use crate::device::check_free;
use crate::error::{bail, error};

/// Rows that are looked at to find the delimiter and the header.
pub const SURVEYED: usize = 200;
/// The most rows above a header.
const TITLE_ROWS: usize = 30;

#[derive(Clone, Debug)]
pub struct Record {
    /// Where it starts in the file, from 1.
    pub line: usize,
    pub cells: StringRecord,
}

impl Record {
    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    /// The number of cells, without the empty ones at the end.
    fn extent(&self) -> usize {
        self.cells.len() - self.cells.iter().rev().take_while(|cell| cell.is_empty()).count()
    }

    pub fn has_numbers(&self) -> bool {
        self.cells.iter().any(|cell| Cell::of(cell).is_number())
    }
}

/// Rows of one width, the first of which may be a header.
pub struct Grid {
    pub records: Vec<Record>,
    pub delimiter: u8,
    pub width: usize,
}

impl Grid {
    pub fn parse(text: &str, notes: &mut Vec<String>) -> Result<Self> {
        check_room(text)?;
        // Excel's way to state the delimiter.
        let stated = match text.lines().next().unwrap_or_default().trim_matches('"').as_bytes() {
            &[b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter] => Some(delimiter),
            _ => None,
        };
        let delimiter = stated.unwrap_or_else(|| delimiter(text));
        let mut records: Vec<_> = records(text, delimiter).skip(stated.is_some().into()).collect::<Result<_>>()?;
        let (usual, _) = usual_width(&records).ok_or_else(|| error!(Format, "the table is empty"))?;
        let full = records.iter().filter(|record| record.cells.len() == usual);
        let width = full.map(Record::extent).max().unwrap_or(usual);
        // Comments, and the fence around a table that was copied from Markdown.
        records.retain(|record| {
            !(record.cells[0].starts_with(['#', '`']) && (record.cells.len() < width || record.filled() == 1))
        });

        let titles = title_rows(&records, width);
        if let Some(last) = records.drain(..titles).next_back() {
            notes.push(format!("the text down to line {} is taken for a title", last.line));
        }
        // R writes no name above its row names.
        if let [first, _, ..] = &mut records[..]
            && first.cells.len() + 1 == width
            && !first.has_numbers()
        {
            first.cells = [""].into_iter().chain(&first.cells).collect();
        }
        if let Some(odd) = records.iter().find(|record| record.cells.len() < width || record.extent() > width) {
            bail!(
                Format,
                "line {} has {} cells, but the table has {width} columns; fill or delete the row, and put quotes \
                 around cells that hold {:?}",
                odd.line,
                odd.cells.len(),
                char::from(delimiter)
            );
        }
        Ok(Self { records, delimiter, width })
    }
}

/// Refuses a text whose rows and cells would take over three quarters of the memory, or more than is free.
fn check_room(text: &str) -> Result<()> {
    let rows = text.lines().filter(|line| !line.is_empty()).count();
    let cells = text.bytes().filter(|byte| matches!(byte, b',' | b';' | b'|' | b'\t' | b' ')).count();
    let needed = 2 * text.len() + 192 * rows + 8 * cells;
    if needed / 3 > memory_share() {
        bail!(Memory, "its {rows} rows need {} MiB of memory; use a part of it, or save it as .npy", needed >> 20);
    }
    // The text itself is held already.
    check_free(needed - text.len(), &format!("its {rows} rows"), "use a part of it")
}

/// The rows that have anything in them, with their cells trimmed.
fn records(text: &str, delimiter: u8) -> impl Iterator<Item = Result<Record>> {
    let mut reader =
        ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).from_reader(text.as_bytes());
    let mut raw = StringRecord::new();
    let all = std::iter::from_fn(move || {
        let start = reader.position().clone();
        match reader.read_record(&mut raw) {
            Ok(false) => return None,
            Ok(true) => {}
            Err(cause) => return Some(Err(error!(Format, "{cause}"))),
        }
        let source = &text.as_bytes()[start.byte() as usize..reader.position().byte() as usize];
        let line = start.line() as usize + source.iter().take_while(|&&byte| byte == b'\n').count();
        let quotes = source.iter().filter(|&&byte| byte == b'"').count();
        if quotes % 2 == 1 && raw.iter().any(|cell| cell.contains('\n')) {
            return Some(Err(error!(Format, "line {line} opens a quote that is never closed; close or delete it")));
        }
        // Columns may be lined up with runs of spaces.
        let cells = raw.iter().filter(|cell| delimiter != b' ' || !cell.is_empty());
        Some(Ok(Record { line, cells: cells.map(trimmed).collect() }))
    });
    all.filter(|record| record.as_ref().map_or(true, |record| record.filled() > 0))
}

fn trimmed(raw: &str) -> &str {
    let cell = raw.trim_matches(|character: char| character.is_whitespace() || "\u{feff}\u{200b}".contains(character));
    // After `, ` the parser does not take a quote for one.
    let unquoted = cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    unquoted.filter(|_| raw.starts_with(' ')).unwrap_or(cell)
}

/// The commonest number of cells, and how many rows have it. Rows of one cell count only if there are no others.
fn usual_width(records: &[Record]) -> Option<(usize, usize)> {
    let mut counts = BTreeMap::new();
    records.iter().for_each(|record| *counts.entry(record.cells.len()).or_insert(0) += 1);
    counts.into_iter().max_by_key(|&(width, rows)| (width > 1, rows))
}

/// The delimiter that gives the most rows one width. The comma loses a tie, since it may be a decimal mark.
fn delimiter(text: &str) -> u8 {
    let agreement = |delimiter| {
        let records: Vec<_> = records(text, delimiter).take(SURVEYED).map_while(Result::ok).collect();
        usual_width(&records).filter(|&(width, _)| width > 1).map_or(0, |(_, rows)| rows)
    };
    let (best, rows) = [b',', b'|', b';', b'\t']
        .map(|mark| (mark, agreement(mark)))
        .into_iter()
        .max_by_key(|found| found.1)
        .expect("there are four");
    if agreement(b' ') > 2 * rows + 1 { b' ' } else { best }
}

/// How many rows come before the table.
fn title_rows(records: &[Record], width: usize) -> usize {
    let is_full = |record: &Record| record.cells.len() + 1 >= width && record.filled() > (width / 2).max(1);
    match records.iter().take(TITLE_ROWS).position(is_full) {
        // Above a header anything may stand. Above data, a sparse row with numbers is data too.
        Some(first) if !records[first].has_numbers() => first,
        Some(first) => {
            records[..first].iter().take_while(|record| record.filled() == 1 && !record.has_numbers()).count()
        }
        None => 0,
    }
}
