//! What a benchmark's row of JSON says, in words.

use std::collections::BTreeSet;

use serde_json::Value;

/// What the rows were measured on.
pub fn facts<'a>(rows: impl Iterator<Item = &'a Value> + Clone) -> Vec<(&'static str, String)> {
    let system = |key: &str| rows.clone().map(|row| text(&row["system"][key])).find(|text| !text.is_empty());
    let on_cpu = rows.clone().filter(|row| row["device_kind"] == "cpu");
    let cpus = Vec::from_iter(BTreeSet::from_iter(on_cpu.map(|row| text(&row["device"]))));
    let cpu = (!cpus.is_empty()).then(|| cpus.join(", "));
    let facts = [("drupe", system("version")), ("board", system("model")), ("profile", system("board"))];
    let facts = facts.into_iter().chain([("kernel", system("kernel")), ("cpu", cpu), ("gpu", system("driver"))]);
    facts.filter_map(|(name, value)| Some((name, value?))).collect()
}

pub fn sentence(facts: &[(&str, String)]) -> String {
    facts.iter().map(|(name, value)| format!("{name}: {value}")).collect::<Vec<_>>().join("; ")
}

/// A text or a number as it is, and anything else as nothing.
pub fn text(value: &Value) -> String {
    value.as_str().map(str::to_owned).or_else(|| value.as_number().map(ToString::to_string)).unwrap_or_default()
}

/// Such as `gpu`, or `cpu x4`.
fn device(row: &Value) -> String {
    text(&row["device_kind"]) + &row["threads"].as_u64().map_or_else(String::new, |threads| format!(" x{threads}"))
}

/// Such as `cpu x4 f16`.
pub fn setup(row: &Value) -> String {
    format!("{} {}", device(row), text(&row["precision"]))
}

/// The cells that a table's line starts with.
pub fn names(row: &Value) -> [String; 5] {
    [text(&row["model"]), text(&row["mode"]), text(&row["batch_size"]), device(row), text(&row["precision"])]
}

/// What a reader has to know before trusting a row.
pub fn marks(row: &Value) -> Vec<&'static str> {
    let marks = [
        (row["fused"] == false, "unfused"),
        (row["fallbacks"].as_array().is_some_and(|reasons| !reasons.is_empty()), "FELL BACK TO THE CPU"),
        (row["throttled"] == true, "THROTTLED"),
        (row["under_voltage"] == true, "UNDER-VOLTAGE"),
    ];
    marks.into_iter().filter_map(|(applies, mark)| applies.then_some(mark)).collect()
}
