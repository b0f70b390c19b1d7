//! Parsers for the values of flags.

use std::ops::RangeBounds;
use std::str::FromStr;

fn within<T: FromStr + PartialOrd>(text: &str, range: impl RangeBounds<T>) -> Option<T> {
    text.parse::<T>().ok().filter(|value| range.contains(value))
}

pub fn amount(text: &str) -> Result<f32, &'static str> {
    within(text, 0.0..=f32::MAX).ok_or("expected a number from 0 up")
}

pub fn temperature(text: &str) -> Result<f64, &'static str> {
    within(text, 0.0..=f64::MAX).ok_or("expected a number from 0 up")
}

pub fn fraction(text: &str) -> Result<f32, &'static str> {
    within(text, 0.0..=1.0).ok_or("expected a number from 0 to 1")
}

pub fn share(text: &str) -> Result<f64, &'static str> {
    within(text, 0.0..1.0).ok_or("expected a number from 0 to below 1")
}

pub fn seconds(text: &str) -> Result<f64, &'static str> {
    within(text, 0.001..=3600.0).ok_or("expected seconds from 0.001 to 3600")
}

/// One length, or two.
pub fn lengths(text: &str) -> Result<(usize, Option<usize>), &'static str> {
    let length = |text: &str| within(text, 1..=16384usize);
    let parsed = match text.split_once(['x', 'X', ',']) {
        Some((first, second)) => length(first).zip(length(second).map(Some)),
        None => length(text).zip(Some(None)),
    };
    parsed.ok_or("expected a size such as 224 or 480x640, up to 16384")
}

/// An amount of memory, such as 300M or 1.5G.
pub fn size(text: &str) -> Result<usize, &'static str> {
    let number = text.trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
    let power = match text[number.len()..].to_ascii_lowercase().as_str() {
        "" | "b" => Some(0),
        "k" | "kb" | "kib" => Some(1),
        "m" | "mb" | "mib" => Some(2),
        "g" | "gb" | "gib" => Some(3),
        _ => None,
    };
    let bytes = number.trim().parse::<f64>().ok().zip(power).map(|(number, power)| number * 1024f64.powi(power));
    bytes.filter(|&bytes| bytes >= 1.0).map(|bytes| bytes as usize).ok_or("expected a size such as 300M or 1.5G")
}
