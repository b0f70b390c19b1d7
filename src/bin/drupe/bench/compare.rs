//! `drupe bench --compare`: two reports, side by side.

use std::path::Path;

use drupe::Result;
use drupe::internal::read_text;
use serde_json::{Value, json};

use super::row::{facts, marks, names, sentence, setup};
use super::table::{Column, Format, head, line, marked};
use crate::console;
use crate::page::figure;

const COLUMNS: [Column; 9] = [
    ("model", -12),
    ("mode", -9),
    ("batch", 5),
    ("device", -7),
    ("type", -4),
    ("old ms", 9),
    ("new ms", 9),
    ("speed", 7),
    ("notes", -1),
];
/// Rows are paired if all of these agree or, failing that, if the first four do and single out one row on each side.
const KEYS: [&str; 7] = ["model", "mode", "batch_size", "fused", "precision", "device_kind", "threads"];
const MAX_ROWS: usize = 10_000;

pub fn reports(old: &Path, new: &Path, format: Format) -> Result<()> {
    let (old, new) = (rows(old)?, rows(new)?);
    if format != Format::Json {
        for (name, rows) in [("old", &old), ("new", &new)] {
            let facts = sentence(&facts(rows.iter()));
            console::print(if format == Format::Markdown {
                format!("- {name}: {}", marked(&facts))
            } else {
                format!("{name}: {facts}")
            })?;
        }
        console::print(format!("\n{}", head(&COLUMNS, format)))?;
    }
    let alike = |rows: &[Value], row: &Value, keys: &[&str]| -> Vec<usize> {
        (0..rows.len()).filter(|&at| keys.iter().all(|&key| rows[at][key] == row[key])).collect()
    };
    let mut is_paired = vec![false; old.len()];
    for row in &new {
        let loose = match (&alike(&old, row, &KEYS[..4])[..], &alike(&new, row, &KEYS[..4])[..]) {
            (&[only], [_]) => Some(only),
            _ => None,
        };
        let partner = alike(&old, row, &KEYS).into_iter().find(|&at| !is_paired[at]).or(loose);
        partner.into_iter().for_each(|at| is_paired[at] = true);
        print_pair(partner.map(|at| &old[at]), Some(row), format)?;
    }
    old.iter()
        .zip(is_paired)
        .filter(|(_, is_paired)| !is_paired)
        .try_for_each(|(row, _)| print_pair(Some(row), None, format))
}

fn rows(path: &Path) -> Result<Vec<Value>> {
    const FIX: &str = "make one with `drupe bench --report FILE.json`";
    let mut rows = Vec::new();
    for event in serde_json::Deserializer::from_str(&read_text(path, None)?.text).into_iter::<Value>() {
        match event {
            Ok(_) if rows.len() == MAX_ROWS => refuse!("{} has over {MAX_ROWS} results; split it", path.display()),
            Ok(event) if event["event"] == "bench" && event["median_ms"].is_number() => rows.push(event),
            Ok(_) => {}
            Err(cause) => refuse!("{} is not a report in JSON ({cause}); {FIX}", path.display()),
        }
    }
    if rows.is_empty() {
        refuse!("{} holds no times; {FIX}", path.display());
    }
    Ok(rows)
}

fn print_pair(old: Option<&Value>, new: Option<&Value>, format: Format) -> Result<()> {
    let Some(row) = new.or(old) else { return Ok(()) };
    let [before, after] = [old, new].map(|row| row?["median_ms"].as_f64());
    let speedup = before.zip(after).map(|(before, after)| before / after);
    let mut notes: Vec<String> = marks(row).into_iter().map(Into::into).collect();
    if let (Some(old), Some(_)) = (old, new) {
        notes.extend(marks(old).into_iter().filter(|&mark| mark != "unfused").map(|mark| format!("old: {mark}")));
        notes.extend((setup(old) != setup(row)).then(|| format!("old: {}", setup(old))));
    }
    let mut object = json!({"event": "comparison", "old_median_ms": before, "new_median_ms": after, "speedup": speedup, "notes": notes});
    KEYS.iter().for_each(|&key| object[key] = row[key].clone());
    let numbers = [before.map(figure), after.map(figure), speedup.map(|speedup| format!("{speedup:.2}x"))];
    let cells = names(row)
        .into_iter()
        .chain(numbers.map(|number| number.unwrap_or_else(|| "-".into())))
        .chain([notes.join(", ")]);
    console::report(format == Format::Json, object, line(&COLUMNS, &cells.collect::<Vec<_>>(), format))
}
