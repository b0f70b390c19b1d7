//! CSV and TSV files as people save them, and their rows as numbers.

mod columns;
mod layout;
mod learn;
mod number;

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::path::Path;

use unicode_normalization::UnicodeNormalization;

pub use self::columns::{Columns, Rows};
use self::layout::{Grid, Record, SURVEYED};
use self::number::{Cell, proven_mark};
use super::{Array, Dataset, Reader, Splits, encoding};
use crate::Result;
use crate::error::{bail, error};

/// The cells of a CSV or TSV file, from [`Reader::table`]: without its title, comments and empty rows.
#[derive(Clone, Debug)]
pub struct Table {
    names: Vec<String>,
    has_header: bool,
    records: Vec<Record>,
    /// The decimal mark that the user has stated.
    stated_mark: Option<char>,
    /// The decimal mark of a column that proves none of its own.
    usual_mark: Option<char>,
    delimiter: u8,
    notes: Vec<String>,
}

impl Table {
    pub(super) fn read(path: &Path, options: &Reader) -> Result<Self> {
        let decoded = encoding::read(path, options.encoding.as_deref())?;
        let mut table = Self::parse(&decoded.text, options).map_err(|fault| fault.within(path.display()))?;
        table.notes.splice(..0, decoded.assumption);
        Ok(table)
    }

    fn parse(text: &str, options: &Reader) -> Result<Self> {
        let mut notes = Vec::new();
        let Grid { mut records, delimiter, width } = Grid::parse(text, &mut notes)?;
        let has_header = !records.is_empty() && options.header.unwrap_or_else(|| starts_with_header(&records, options));
        let mut names: Vec<_> = (1..=width).map(|number| format!("column {number}")).collect();
        if has_header {
            let header = records.remove(0).cells;
            // Files that were joined repeat it.
            records.retain(|record| record.cells != header);
            names.iter_mut().zip(distinct(header.iter().collect())).for_each(|(name, own)| *name = own);
        } else if options.header.is_none() {
            notes.push("the first row is taken for data, not for the names of the columns".into());
        }
        if records.is_empty() {
            bail!(Format, "the table has no rows of data");
        }
        let usual_mark = proven_mark(records.iter().take(SURVEYED).flat_map(|record| &record.cells).map(Cell::of));
        let mut table = Self { names, has_header, records, stated_mark: options.decimal, usual_mark, delimiter, notes };
        let assumed = table.assumed_point();
        table.notes.extend(assumed);
        Ok(table)
    }

    /// The note for a number such as `1.234`, if neither the other numbers nor the delimiter say what its point is.
    fn assumed_point(&self) -> Option<String> {
        if self.stated_mark.or(self.usual_mark).is_some() || matches!(self.delimiter, b',' | b';') {
            return None;
        }
        (0..self.names.len()).find_map(|column| {
            let cells = || self.cells(column).map(Cell::of);
            let row = cells().take(SURVEYED).position(|cell| matches!(cell, Cell::Ambiguous { mark: '.', .. }))?;
            proven_mark(cells()).is_none().then(|| {
                let place = self.place(row, column);
                format!("{place} is taken to have a decimal point; if points group thousands, pass --decimal comma")
            })
        })
    }

    /// The names of the columns. With no header, they are `column 1` and so on.
    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// The cells of each row, trimmed.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = impl Iterator<Item = &str>> {
        self.records.iter().map(|record| record.cells.iter().take(self.names.len()))
    }

    /// What was assumed while reading, in sentences for the user.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// The table as it is, as f32 of shape [rows, columns]. Every cell must be a number.
    pub fn to_array(&self) -> Result<Array> {
        let (rows, width) = (self.records.len(), self.names.len());
        let mut values = vec![0.0; rows * width];
        for column in 0..width {
            for (row, number) in self.numbers(column)?.into_iter().enumerate() {
                let missing = || error!(Input, "{} is missing; fill it in", self.place(row, column));
                values[row * width + column] = number.ok_or_else(missing)? as f32;
            }
        }
        Array::from_vec(values, &[rows, width])
    }

    pub(super) fn into_splits(mut self, options: &Reader) -> Result<Splits> {
        let mut notes = std::mem::take(&mut self.notes);
        let target = match &options.columns {
            Some(columns) => columns.locate_target(&self)?,
            None => learn::target(&self, options, &mut notes)?,
        };
        let unlabelled: Vec<_> =
            self.records.extract_if(.., |record| number::is_blank(&record.cells[target])).collect();
        if self.records.is_empty() {
            bail!(Input, "the target {:?} is empty in every row; name another with --target", self.names[target]);
        }
        if let Some(first) = unlabelled.first() {
            notes.push(format!("left out {} rows with no target, from line {}", unlabelled.len(), first.line));
        }
        let columns = match &options.columns {
            Some(columns) => columns.clone(),
            None => learn::columns(&self, target, options, &mut notes)?,
        };
        let rows = columns.encode(&self)?;
        let targets = columns.targets(&self, target, &rows)?;
        notes.extend(rows.notes);
        let splits = Splits::new(Dataset::new(rows.inputs, targets)?, None);
        Ok(Splits { classes: columns.classes().to_vec(), columns: Some(columns), notes, ..splits })
    }

    fn cells(&self, column: usize) -> impl Iterator<Item = &str> {
        self.records.iter().map(move |record| &record.cells[column])
    }

    /// A cell, for a message.
    fn place(&self, row: usize, column: usize) -> String {
        let record = &self.records[row];
        let cell: String = record.cells[column].chars().take(60).collect();
        format!("line {}: {cell:?} under {:?}", record.line, self.names[column])
    }

    fn position(&self, name: &str) -> Option<usize> {
        let wanted = key(name);
        self.names.iter().position(|known| key(known) == wanted)
    }

    /// The column that the user means by a name, or by a number from 1.
    fn find(&self, name: &str) -> Result<usize> {
        let numbered = || name.parse::<usize>().ok()?.checked_sub(1).filter(|&column| column < self.names.len());
        self.position(name).or_else(numbered).ok_or_else(|| {
            error!(Input, "there is no column {name:?}; give a number from 1, or one of {}", listed(&self.names))
        })
    }

    /// A column as numbers, with `None` for those that are missing.
    fn numbers(&self, column: usize) -> Result<Vec<Option<f64>>> {
        let cells: Vec<_> = self.cells(column).map(Cell::of).collect();
        let known = self.stated_mark.or_else(|| proven_mark(cells.iter().copied())).or(self.usual_mark);
        let number = |(row, cell): (usize, Cell)| {
            let value = match cell {
                Cell::Missing => return Ok(None),
                Cell::Number(value, _) => value,
                // Where points group thousands, tables have semicolons.
                Cell::Ambiguous { decimal, mark: '.', .. } if known.is_none() && self.delimiter != b';' => decimal,
                Cell::Ambiguous { decimal, grouped, mark } => match known {
                    Some(known) if known == mark => decimal,
                    Some(_) => grouped,
                    None => bail!(
                        Input,
                        "{} may be {decimal} or {grouped}; name the decimal mark with --decimal point or comma",
                        self.place(row, column)
                    ),
                },
                Cell::Text => bail!(
                    Input,
                    "{} is not a number; correct or empty the cell, or train with the column in --ignore or \
                     --categorical",
                    self.place(row, column)
                ),
            };
            if !(value as f32).is_finite() {
                bail!(Input, "{} is too large for a 32-bit float", self.place(row, column));
            }
            Ok(Some(value))
        };
        cells.iter().copied().enumerate().map(number).collect()
    }
}

/// What names and categories are compared by. Case counts only in a single letter, where it may be the whole point.
fn key(text: &str) -> String {
    // Macs write an accent apart from its letter, and East Asian keyboards have letters of double width.
    let text = text.nfkc().collect::<String>().split_whitespace().collect::<Vec<_>>().join(" ");
    if text.chars().nth(1).is_some() { text.to_lowercase() } else { text }
}

/// Numbers each repeat of a name, as pandas does: `a`, `a.1` and so on, past the names that others have.
fn distinct(names: Vec<&str>) -> Vec<String> {
    let mut taken: HashSet<_> = names.iter().map(|name| key(name)).collect();
    let mut next = HashMap::new();
    let rename = |name: &str| match next.entry(key(name)) {
        Entry::Vacant(first) => {
            first.insert(1);
            name.to_owned()
        }
        Entry::Occupied(mut number) => loop {
            let numbered = format!("{name}.{}", number.get());
            *number.get_mut() += 1;
            if taken.insert(key(&numbered)) {
                break numbered;
            }
        },
    };
    names.into_iter().map(rename).collect()
}

/// Names for a message.
fn listed(names: &[impl AsRef<str>]) -> String {
    const SHOWN: usize = 20;
    let shown: Vec<_> = names.iter().take(SHOWN).map(|name| format!("{:?}", name.as_ref())).collect();
    shown.join(", ") + if names.len() > SHOWN { ", ..." } else { "" }
}

/// Whether the first row is unlike the others, or has a name that is expected.
fn starts_with_header(records: &[Record], options: &Reader) -> bool {
    let (first, body) = (&records[0].cells, &records[1..records.len().min(SURVEYED)]);
    let expected = options.columns.iter().flat_map(Columns::names).chain(options.target.as_deref());
    let expected: HashSet<_> = expected.filter(|name| Cell::of(name) == Cell::Text).map(key).collect();
    // pandas numbers the columns that have no names.
    let numbered = first.len() > 2 && first.iter().enumerate().all(|(column, cell)| cell == column.to_string());
    if numbered || first.iter().any(|cell| expected.contains(&key(cell))) {
        return true;
    }
    // A copy of the row may be the header of a joined file, unless it has numbers.
    let has_numbers = records[0].has_numbers();
    let others = || records[1..].iter().filter(|record| has_numbers || record.cells != *first);
    let (mut above_numbers, mut recurs, mut above_categories) = (false, false, false);
    for (column, name) in first.iter().enumerate().filter(|(_, name)| Cell::of(name) == Cell::Text) {
        let cells = || body.iter().filter_map(|record| record.cells.get(column));
        above_numbers |= 2 * cells().filter(|cell| Cell::of(cell).is_number()).count() > body.len();
        recurs |= others().any(|record| record.cells.get(column) == Some(name));
        above_categories |= 10 * cells().collect::<HashSet<_>>().len() <= body.len();
    }
    // Rows to run a model on may be too few to compare.
    let unlike = !recurs && options.columns.is_none() && (above_categories || !has_numbers);
    above_numbers || unlike
}
