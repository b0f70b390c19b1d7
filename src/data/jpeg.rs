//! The structure of JPEG files, and of streams of them (MJPEG).

use std::borrow::Cow;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use super::raw::unreadable;
use crate::Result;
use crate::error::{bail, error};

const START: [u8; 3] = [0xff, 0xd8, 0xff];
const START_OF_SCAN: u8 = 0xda;
const HUFFMAN_TABLES: u8 = 0xc4;
/// The most bytes of one frame, and between two frames.
const MAX_FRAME_BYTES: usize = 64 << 20;

/// Whether the end-of-image marker is there. Segments are stepped over, since a thumbnail in one has its own.
pub(super) fn is_whole(bytes: &[u8]) -> bool {
    let mut rest = bytes;
    loop {
        let skipped = match *rest {
            [0xff, 0xd9, ..] => return true,
            // A stuffed byte, padding, and the markers that have no segment.
            [0xff, 0x00 | 0x01 | 0xd0..=0xd8 | 0xff, ..] => 1,
            [0xff, _, high, low, ..] => 2 + usize::from(u16::from_be_bytes([high, low])),
            [_, ..] => 1 + rest[1..].iter().take_while(|&&byte| byte != 0xff).count(),
            [] => return false,
        };
        rest = rest.get(skipped..).unwrap_or_default();
    }
}

/// Each block of 8 x 8 takes a bit at least, in planes that together have half of the pixels or more. The decoder
/// would make up the missing blocks, which for a false size takes many seconds.
pub(super) fn most_pixels(bytes: &[u8]) -> u64 {
    bytes.len() as u64 * 8 * 64 * 2
}

/// The marker and the body of each segment before the first scan.
fn segments(bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    let mut rest = bytes.get(2..).unwrap_or_default();
    std::iter::from_fn(move || {
        let [0xff, marker, high, low, ..] = *rest else { return None };
        let (segment, after) = rest.split_at_checked(2 + usize::from(u16::from_be_bytes([high, low])))?;
        rest = after;
        Some((marker, segment.get(4..)?)).filter(|_| marker != START_OF_SCAN)
    })
}

/// Webcams leave out the standard Huffman tables. The decoder supplies them to a picture that is marked `AVI1`.
pub(super) fn with_default_tables(bytes: &[u8]) -> Cow<'_, [u8]> {
    if segments(bytes).any(|(marker, _)| marker == HUFFMAN_TABLES) {
        return bytes.into();
    }
    [&bytes[..2], b"\xff\xe0\x00\x07AVI1\0", &bytes[2..]].concat().into()
}

/// Whether a regular file is MJPEG: by its name, or by starting with two pictures of one size. A phone's photo may
/// carry more pictures too, but lists them in an `MPF` segment.
pub fn is_mjpeg(path: &Path) -> bool {
    let named = path.extension().is_some_and(|end| ["mjpeg", "mjpg"].iter().any(|e| end.eq_ignore_ascii_case(e)));
    let repeats = || {
        let (mut file, mut start) = (File::open(path).ok()?, [0; 2]);
        // Two dashes start the parts of a stream that was saved from HTTP.
        file.read_exact(&mut start).ok().filter(|()| start == START[..2] || &start == b"--")?;
        let mut frames = Splitter::new(std::io::Cursor::new(start).chain(file));
        let mut size = || {
            let frame = frames.next()?.ok()?;
            let listed = segments(&frame).any(|(marker, body)| marker == 0xe2 && body.starts_with(b"MPF\0"));
            let (_, header) = segments(&frame).find(|(marker, _)| !listed && matches!(marker, 0xc0..=0xc2))?;
            header.get(1..5).map(<[u8]>::to_vec)
        };
        Some(size()? == size()?)
    };
    path.is_file() && (named || repeats() == Some(true))
}

/// The frames of an MJPEG stream. Each is handed out as soon as its last byte has come.
pub(super) struct Splitter<R> {
    /// `None` once the stream has ended or failed.
    reader: Option<R>,
    buffer: Vec<u8>,
    /// The bytes that false starts have had searched or moved in vain. Each frame makes up for some.
    wasted: usize,
}

/// What follows a start-of-image marker, with the number of bytes that it takes.
enum Found {
    Frame(usize),
    CutOff(usize),
    /// The marker was chance, or the frame broke off among its headers.
    Nothing,
}

impl<R: Read> Splitter<R> {
    pub fn new(reader: R) -> Self {
        Self { reader: Some(reader), buffer: Vec::new(), wasted: 0 }
    }

    /// Reads until the buffer has `len` bytes, and says whether it has.
    fn fill(&mut self, len: usize) -> Result<bool> {
        while self.buffer.len() < len {
            let Some(reader) = &mut self.reader else { return Ok(false) };
            let mut piece = [0; 1 << 16];
            match reader.read(&mut piece) {
                Ok(0) => self.reader = None,
                Ok(count) => self.buffer.extend_from_slice(&piece[..count]),
                Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
                Err(cause) => return Err(unreadable(cause)),
            }
        }
        Ok(true)
    }

    fn walk(&mut self) -> Result<Found> {
        let (mut at, mut scanning) = (2, false);
        while at < MAX_FRAME_BYTES && self.fill(at + 2)? {
            at += match [self.buffer[at], self.buffer[at + 1]] {
                [0xff, 0xff] => 1,
                [0xff, 0xd9] if scanning => return Ok(Found::Frame(at + 2)),
                [0xff, 0xd8] => return Ok(if scanning { Found::CutOff(at) } else { Found::Nothing }),
                [0xff, marker @ (0xc0..=0xcf | 0xda..=0xfe)] => {
                    if !self.fill(at + 4)? {
                        break;
                    }
                    scanning |= marker == START_OF_SCAN;
                    2 + usize::from(u16::from_be_bytes([self.buffer[at + 2], self.buffer[at + 3]]))
                }
                _ if scanning => 1 + self.buffer[at + 1..].iter().take_while(|&&byte| byte != 0xff).count(),
                _ => return Ok(Found::Nothing),
            };
        }
        // A false length may have run past whole frames.
        let next = self.buffer[2..].windows(3).position(|bytes| bytes == START);
        Ok(if next.is_some() && !scanning { Found::Nothing } else { Found::CutOff(self.buffer.len()) })
    }

    /// The next frame, which may be cut off. The outer error ends the stream.
    fn frame(&mut self) -> Result<Option<Result<Vec<u8>>>> {
        let mut skipped = 0;
        while self.fill(START.len())? {
            let garbage = match self.buffer.windows(3).position(|bytes| bytes == START) {
                Some(0) => match self.walk()? {
                    Found::Frame(len) => {
                        self.wasted = self.wasted.saturating_sub(64 * len);
                        let rest = self.buffer.split_off(len);
                        return Ok(Some(Ok(std::mem::replace(&mut self.buffer, rest))));
                    }
                    Found::CutOff(len) => {
                        self.buffer.drain(..len);
                        if len >= MAX_FRAME_BYTES {
                            let limit = MAX_FRAME_BYTES >> 20;
                            return Ok(Some(Err(error!(Format, "it is cut off at the limit of {limit} MiB"))));
                        }
                        return Ok(Some(Err(error!(Format, "it is cut off after {len} bytes"))));
                    }
                    Found::Nothing => {
                        self.wasted += self.buffer.len();
                        if self.wasted > MAX_FRAME_BYTES {
                            bail!(
                                Format,
                                "it has too many false starts of JPEG frames; raw frames need their size given"
                            );
                        }
                        2
                    }
                },
                start => start.unwrap_or(self.buffer.len() - 2),
            };
            self.buffer.drain(..garbage);
            skipped += garbage;
            if skipped > MAX_FRAME_BYTES {
                bail!(Format, "{} MiB hold no JPEG frame; raw frames need their size given", MAX_FRAME_BYTES >> 20);
            }
        }
        Ok(None)
    }
}

impl<R: Read> Iterator for Splitter<R> {
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.frame().unwrap_or_else(|fault| {
            (self.reader, self.buffer) = (None, Vec::new());
            Some(Err(fault))
        })
    }
}
