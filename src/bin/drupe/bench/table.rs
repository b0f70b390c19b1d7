//! Lines of a table, plain or in Markdown.

use clap::ValueEnum;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Table,
    #[value(alias = "md")]
    Markdown,
    Json,
}

/// A title, and a width in a plain table. Columns with a negative one are text, and set to the left.
pub type Column = (&'static str, isize);

pub fn head(columns: &[Column], format: Format) -> String {
    let titles = line(columns, &columns.iter().map(|column| column.0.to_owned()).collect::<Vec<_>>(), format);
    let rule: String = columns.iter().map(|column| if column.1 < 0 { "---|" } else { "--:|" }).collect();
    if format == Format::Markdown { format!("{titles}\n|{rule}") } else { titles }
}

pub fn line(columns: &[Column], cells: &[String], format: Format) -> String {
    let cell = |(&(_, width), cell): (&Column, &String)| match (format, width.unsigned_abs(), cell.replace('\n', " ")) {
        (Format::Markdown, _, cell) => format!("| {}", marked(&cell)),
        (_, size, cell) if width < 0 => format!("{cell:size$}"),
        (_, size, cell) => format!("{cell:>size$}"),
    };
    let line = columns.iter().zip(cells).map(cell).collect::<Vec<_>>().join(" ");
    if format == Format::Markdown { line + " |" } else { line.trim_end().into() }
}

/// A text that Markdown shows as it is.
pub fn marked(text: &str) -> String {
    let characters: Vec<char> = text.chars().map(|letter| if letter.is_control() { ' ' } else { letter }).collect();
    let is_inside_word = |at: usize| {
        at > 0
            && characters[at - 1].is_alphanumeric()
            && characters.get(at + 1).is_some_and(|next| next.is_alphanumeric())
    };
    let is_special =
        |at: usize| "\\`*[]<>|&~$".contains(characters[at]) || characters[at] == '_' && !is_inside_word(at);
    (0..characters.len()).flat_map(|at| is_special(at).then_some('\\').into_iter().chain([characters[at]])).collect()
}
