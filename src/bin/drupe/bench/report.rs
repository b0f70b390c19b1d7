//! A benchmark's rows as a table, Markdown, JSON or a page. Every form is made from the JSON.

use std::io::Write;
use std::path::{Path, PathBuf};

use drupe::Result;
use drupe::internal::write_atomically;
use serde_json::Value;

use super::row::{facts, marks, names, sentence, setup, text};
use super::table::{Column, Format, head, line, marked};
use crate::console;
use crate::files::{check_writable, has_extension};
use crate::page::{self, Bar, figure};

const COLUMNS: [Column; 15] = [
    ("model", -12),
    ("mode", -9),
    ("batch", 5),
    ("device", -7),
    ("type", -4),
    ("median ms", 9),
    ("min", 8),
    ("p95", 8),
    ("mean", 8),
    ("sd", 8),
    ("rate", 13),
    ("of peak", 7),
    ("cpu ms", 7),
    ("MiB", 5),
    ("notes", -1),
];

pub struct Report<'a> {
    format: Format,
    files: &'a [PathBuf],
    /// The `check` and `bench` events so far.
    events: Vec<Value>,
}

impl<'a> Report<'a> {
    pub fn new(format: Format, files: &'a [PathBuf]) -> Result<Self> {
        for path in files {
            if !["json", "jsonl", "md", "html"].iter().any(|extension| has_extension(path, extension)) {
                refuse!(
                    "--report writes .json, .md and .html files; end the name of {} in one of those",
                    path.display()
                );
            }
            check_writable(path)?;
        }
        Ok(Self { format, files, events: Vec::new() })
    }

    /// Writes an event to the files, and prints it unless it waits for the whole of the Markdown.
    pub fn add(&mut self, event: Value) -> Result<()> {
        let text = match event["event"] == "check" {
            true => check(&event),
            false if self.rows().next().is_none() => {
                [head(&COLUMNS, Format::Table), line(&COLUMNS, &cells(&event), Format::Table)].join("\n")
            }
            false => line(&COLUMNS, &cells(&event), Format::Table),
        };
        self.events.push(event.clone());
        self.write_files()?;
        if self.format == Format::Markdown { Ok(()) } else { console::report(self.format == Format::Json, event, text) }
    }

    /// Prints what ends the report.
    pub fn finish(&self) -> Result<()> {
        match self.format {
            Format::Table if self.rows().next().is_some() => console::print(sentence(&facts(self.rows()))),
            Format::Markdown if !self.events.is_empty() => console::print(self.markdown().trim_end()),
            _ => Ok(()),
        }
    }

    fn write_files(&self) -> Result<()> {
        self.files.iter().try_for_each(|path| {
            let text = match () {
                () if has_extension(path, "html") => return self.page(path),
                () if has_extension(path, "md") => self.markdown(),
                () => self.events.iter().map(|event| format!("{event}\n")).collect(),
            };
            write_atomically(path, |file| file.write_all(text.as_bytes()))
        })
    }

    fn rows(&self) -> impl Iterator<Item = &Value> + Clone {
        self.events.iter().filter(|event| event["event"] == "bench")
    }

    fn checks(&self) -> impl Iterator<Item = String> {
        self.events.iter().filter(|event| event["event"] == "check").map(check)
    }

    fn markdown(&self) -> String {
        let rows: String = self.rows().map(|row| line(&COLUMNS, &cells(row), Format::Markdown) + "\n").collect();
        let table =
            format!("{}\n\n{}\n{rows}\n", marked(&sentence(&facts(self.rows()))), head(&COLUMNS, Format::Markdown));
        let checks: String = self.checks().map(|check| format!("- {}\n", marked(&check))).collect();
        if rows.is_empty() { checks } else { table + &checks }
    }

    fn page(&self, path: &Path) -> Result<()> {
        let mut setups = Vec::new();
        let mut chart = |title: &str, key: &str, scale: f64| {
            let mut bar = |row: &Value| {
                let setup = setup(row);
                let group = setups.iter().position(|known| *known == setup).unwrap_or(setups.len());
                let name =
                    format!("{}{}, {setup}", text(&row["model"]), if row["mode"] == "train" { " step" } else { "" });
                setups.extend((group == setups.len()).then_some(setup));
                let remark = marks(row).iter().map(|mark| format!(", {mark}")).collect();
                // Times differ by thousands from one model to the next.
                let is_peer = |other: &&Value| {
                    !key.ends_with("_ms") || ["model", "mode"].iter().all(|&key| other[key] == row[key])
                };
                let full =
                    self.rows().filter(is_peer).filter_map(|other| other[key].as_f64()).fold(0.0, f64::max) * scale;
                Some(Bar { name, value: row[key].as_f64()? * scale, full, remark, group })
            };
            page::panel(title, false, &page::bars(&self.rows().filter_map(&mut bar).collect::<Vec<_>>()))
        };
        let charts = [
            ("Median time, ms; each model to its own scale", "median_ms", 1.0),
            ("CPU time of a run, ms; each model to its own scale", "cpu_ms", 1.0),
            ("GFLOPS", "gflops", 1.0),
            ("Share of the board's peak, %", "peak_share", 100.0),
            ("Bandwidth, GB/s", "gb_per_s", 1.0),
            ("Highest temperature, °C", "celsius", 1.0),
        ];
        let charts: String = charts.into_iter().map(|(title, key, scale)| chart(title, key, scale)).collect();
        let titles = COLUMNS.iter().map(|column| column.0.to_owned()).collect();
        let table = page::table(&Vec::from_iter([titles].into_iter().chain(self.rows().map(cells))));
        let checks: String = self.checks().map(|check| format!("<div>{}</div>\n", page::escaped(&check))).collect();
        let (table, checks) = (page::panel("All results", true, &table), page::panel("Checks", true, &checks));
        page::write(
            path,
            "drupe bench",
            false,
            &format!("{}<main>\n{charts}{table}{checks}</main>\n", page::facts(&facts(self.rows()))),
        )
    }
}

fn cells(row: &Value) -> Vec<String> {
    let number = |key: &str, scale: f64, unit: &str| row[key].as_f64().map(|value| figure(value * scale) + unit);
    let mut notes: Vec<String> = marks(row).into_iter().map(Into::into).collect();
    notes.extend(number("compute_median_ms", 1.0, " ms without the copies"));
    notes.push(format!("{} dispatch{}", row["dispatches"], if row["dispatches"] == 1 { "" } else { "es" }));
    notes.extend([number("celsius", 1.0, " °C"), number("mhz", 1.0, " MHz")].into_iter().flatten());
    notes.push(if row["verified"] == true { "verified" } else { "not verified" }.into());
    let times = ["median_ms", "min_ms", "p95_ms", "mean_ms", "deviation_ms"].map(|key| number(key, 1.0, ""));
    let rate = number("gflops", 1.0, " GFLOPS").or_else(|| number("gb_per_s", 1.0, " GB/s"));
    let rest = [
        rate,
        number("peak_share", 100.0, "%"),
        number("cpu_ms", 1.0, ""),
        number("peak_rss_bytes", 0.5f64.powi(20), ""),
    ];
    let numbers = times.into_iter().chain(rest).map(|number| number.unwrap_or_else(|| "-".into()));
    names(row).into_iter().chain(numbers).chain([notes.join(", ")]).collect()
}

fn check(event: &Value) -> String {
    let error = event["max_error"].as_f64().map(|error| format!("off by {error:.1e}"));
    let found = error.or(event["fault"].as_str().map(Into::into)).unwrap_or_else(|| "not a number".into());
    let (verdict, marks) = (if event["passed"] == true { "passed" } else { "FAILED" }, marks(event).concat());
    format!("check {verdict}: {} on {}, {found} {marks}", text(&event["name"]), text(&event["device"]))
        .trim_end()
        .into()
}
