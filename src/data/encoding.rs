//! Text files as people save them: in any Unicode form or a legacy code page, with any line ending.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use flate2::read::MultiGzDecoder;

use super::raw::unreadable;
use crate::device::check_free;
use crate::error::{bail, error};
use crate::{Error, Result};

/// Text is held in memory.
const MAX_BYTES: u64 = 2 << 30;
/// Bytes that are read between two looks at the free memory.
const STEP: u64 = 16 << 20;

/// The content of a text file.
#[derive(Clone, Debug)]
pub struct Decoded {
    /// Without a byte-order mark, and with `\n` at the end of each line that had any ending.
    pub text: String,
    /// What was assumed about the encoding, to be told to the user.
    pub assumption: Option<String>,
}

/// Reads a text file, plain or gzipped, as `decode` does. Errors and the assumption name the file.
pub fn read(path: &Path, encoding: Option<&str>) -> Result<Decoded> {
    let file = File::open(path).map_err(|cause| Error::io("read", path, &cause))?;
    let unpacked = |bytes: Vec<u8>| match bytes[..] {
        [0x1f, 0x8b, ..] => read_all(MultiGzDecoder::new(&bytes[..])),
        _ => Ok(bytes),
    };
    let stated = check_length(file.metadata().map_or(0, |metadata| metadata.len()));
    let decoded = stated.and_then(|()| read_all(file)).and_then(unpacked).and_then(|bytes| decode(&bytes, encoding));
    let Decoded { text, assumption } = decoded.map_err(|fault| fault.within(path.display()))?;
    Ok(Decoded { text, assumption: assumption.map(|assumption| format!("{}: {assumption}", path.display())) })
}

fn read_all(mut reader: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    while reader.by_ref().take(STEP).read_to_end(&mut bytes).map_err(unreadable)? > 0 {
        check_length(bytes.len() as u64)?;
        // A byte may become three in UTF-8, and changing the line endings makes a copy.
        check_free(bytes.len().saturating_mul(3), "decoding its text", "use a part of it")?;
    }
    Ok(bytes)
}

fn check_length(bytes: u64) -> Result<()> {
    if bytes > MAX_BYTES {
        bail!(Unsupported, "it is over the limit of {} GiB for text; use a part of it", MAX_BYTES >> 30);
    }
    Ok(())
}

/// Decodes by the byte-order mark; else by `encoding`, a name such as `windows-1251` or `shift_jis`; else as UTF-16 or
/// UTF-8 if the bytes look so; else as Windows-1252, which is a stated assumption.
pub fn decode(bytes: &[u8], encoding: Option<&str>) -> Result<Decoded> {
    let named = encoding.map(by_name).transpose()?;
    let mut assumption = None;
    let mut text = match bytes {
        [0xff, 0xfe, 0, 0, rest @ ..] => utf32(rest, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, rest @ ..] => utf32(rest, u32::from_be_bytes)?,
        _ => match Encoding::for_bom(bytes).or(named.or_else(|| unmarked(bytes)).map(|encoding| (encoding, 0))) {
            Some((encoding, mark)) => strictly(&bytes[mark..], encoding)?,
            None => {
                let line = line_at(&String::from_utf8_lossy(bytes));
                assumption = Some(format!(
                    "line {line} is not UTF-8, so the file is read as windows-1252; if its letters come out wrong, \
                     name its encoding or save it as UTF-8"
                ));
                strictly(bytes, WINDOWS_1252)?
            }
        },
    };
    // DOS ended files with Ctrl-Z.
    text.truncate(text.trim_end_matches(['\u{1a}', '\0']).len());
    let marks = text.len() - text.trim_start_matches('\u{feff}').len();
    text.replace_range(..marks, "");
    if text.contains('\0') {
        bail!(Format, "it is not text: it holds zero bytes");
    }
    // A Windows program that writes `\r\n` in text mode gives `\r\r\n`.
    for ending in ["\r\r\n", "\r\n", "\r"] {
        text.shrink_to_fit();
        if text.contains(ending) {
            text = text.replace(ending, "\n");
        }
    }
    Ok(Decoded { text, assumption })
}

fn by_name(name: &str) -> Result<&'static Encoding> {
    let lower = name.to_ascii_lowercase();
    // Python's and Windows' spellings, which the web's list lacks.
    let label = match lower.as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "mac-roman" | "mac_roman" | "macroman" => "macintosh",
        "latin-1" => "latin1",
        "utf-8-sig" => "utf-8",
        other => other,
    };
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        error!(Input, "{name:?} is not a known encoding; try utf-8, utf-16, windows-1250, shift_jis, gbk or the like")
    })
}

/// The Unicode form of a file without a mark, if it has one.
fn unmarked(bytes: &[u8]) -> Option<&'static Encoding> {
    // Spaces, digits and line ends have a zero high byte in UTF-16, and other text has no zeros at all.
    let pairs = bytes[..bytes.len().min(1 << 16)].as_chunks::<2>().0;
    let [first, second] = [0, 1].map(|half| pairs.iter().filter(|pair| pair[half] == 0 && pair[1 - half] != 0).count());
    if first.max(second) > (4 * first.min(second)).max(pairs.len() / 64) {
        return Some(if first > second { UTF_16BE } else { UTF_16LE });
    }
    // A code page seldom forms UTF-8's longer sequences by chance, so a file with many is UTF-8 that has been damaged.
    let (mut wide, mut invalid) = (0, 0);
    for chunk in bytes.utf8_chunks() {
        wide += chunk.valid().bytes().filter(|&byte| byte >= 0xc0).count();
        invalid += usize::from(!chunk.invalid().is_empty());
    }
    (wide >= invalid).then_some(UTF_8)
}

fn strictly(bytes: &[u8], encoding: &'static Encoding) -> Result<String> {
    let (text, malformed) = encoding.decode_without_bom_handling(bytes);
    if malformed {
        let (line, name) = (line_at(&text), encoding.name());
        bail!(Format, "line {line} is not valid {name} text; name the file's encoding, or save it again as UTF-8");
    }
    Ok(text.into_owned())
}

/// The line of the first character that could not be decoded.
fn line_at(text: &str) -> usize {
    let before = text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default();
    1 + before.matches('\n').count().max(before.matches('\r').count())
}

fn utf32(bytes: &[u8], number: fn([u8; 4]) -> u32) -> Result<String> {
    let (units, rest) = bytes.as_chunks::<4>();
    let text: Option<String> = units.iter().map(|&unit| char::from_u32(number(unit))).collect();
    text.filter(|_| rest.is_empty()).ok_or_else(|| error!(Format, "it is not valid UTF-32; save it again as UTF-8"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_gives_the_same_text() {
        let text = "größe\n1 €\n";
        let marked = format!("\u{feff}{text}");
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
        let utf32 = |bytes: fn(u32) -> [u8; 4]| marked.chars().map(u32::from).flat_map(bytes).collect::<Vec<_>>();
        for bytes in [
            text.into(),
            marked.clone().into(),
            text.replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            utf16(text, u16::to_be_bytes),
            utf32(u32::to_le_bytes),
            utf32(u32::to_be_bytes),
        ] {
            let decoded = decode(&bytes, None).unwrap();
            assert_eq!((decoded.text.as_str(), decoded.assumption), (text, None), "{bytes:?}");
        }
    }

    #[test]
    fn a_code_page_is_named_or_assumed_aloud() {
        let assumed = decode(b"a\ngr\xf6\xdfe \x80", None).unwrap();
        assert!(assumed.text == "a\ngröße €" && assumed.assumption.unwrap().starts_with("line 2"));
        assert_eq!(decode(b"\xe4\xe0", Some("cp1251")).unwrap().text, "да");
        for (bytes, name, cause) in [
            (&b"\xc3\xb6\xc3\xb6\n\xf6"[..], None, "line 2 is not valid UTF-8"),
            (b"a", Some("klingon"), "not a known encoding"),
            (b"\0\0\0\x01a\0\0b", None, "not text"),
        ] {
            assert!(decode(bytes, name).unwrap_err().to_string().contains(cause), "{cause}");
        }
    }
}
