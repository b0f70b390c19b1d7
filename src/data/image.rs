//! Reading and writing JPEG and PNG pictures.

use std::fmt;
use std::io::{Cursor, Read, Write};
use std::path::Path;

use image::codecs::jpeg::JpegEncoder;
use image::codecs::png::PngEncoder;
use image::metadata::Orientation;
use image::{DynamicImage, ExtendedColorType, ImageDecoder, ImageEncoder, ImageError, ImageFormat, ImageReader};

use super::raw::{cut_short, damaged, unreadable};
use super::{Contents, jpeg};
use crate::atomic::write_atomically;
use crate::error::{bail, error};
use crate::{Error, Result};

/// Room for the 200-megapixel pictures of the largest phone cameras.
pub(super) const MAX_PIXELS: u64 = 1 << 28;
const MAX_FILE_BYTES: u64 = 1 << 30;

/// An upright picture, with 8 bits each of red, green and blue.
#[derive(Clone, PartialEq, Eq)]
pub struct Image {
    height: usize,
    width: usize,
    pub(super) rgb: Vec<u8>,
}

impl Image {
    /// Reads a JPEG or PNG file of at most 1 GiB and 268 megapixels, and turns it as its EXIF orientation says.
    /// Transparency is dropped, as PIL's `convert("RGB")` drops it.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        match Contents::open(path)? {
            Contents::Image(image) => Ok(image),
            other => bail!(Format, "{}: expected a JPEG or PNG file, but this is {}", path.display(), other.kind()),
        }
    }

    /// Like [`open`](Self::open), for a file that is already in memory.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let unknown = || foreign(bytes).unwrap_or_else(|| error!(Format, "it is not a JPEG or PNG picture"));
        let format = format(bytes).ok_or_else(unknown)?;
        // The decoder would fill the missing part with grey.
        if format == ImageFormat::Jpeg && !jpeg::is_whole(bytes) {
            return Err(cut_short());
        }
        let most_pixels = if format == ImageFormat::Jpeg { jpeg::most_pixels(bytes) } else { u64::MAX };
        let bytes = if format == ImageFormat::Jpeg { jpeg::with_default_tables(bytes) } else { bytes.into() };
        let mut decoder = ImageReader::with_format(Cursor::new(bytes), format).into_decoder().map_err(undecodable)?;
        let (width, height) = decoder.dimensions();
        if u64::from(width) * u64::from(height) > MAX_PIXELS {
            bail!(Unsupported, "its {width} x {height} pixels are over the limit of {MAX_PIXELS}; shrink it first");
        }
        if u64::from(width) * u64::from(height) > most_pixels {
            return Err(damaged(format_args!("it is too short to hold {width} x {height} pixels")));
        }
        if decoder.total_bytes() > 4 * MAX_PIXELS {
            bail!(
                Unsupported,
                "its {width} x {height} pixels are over the limit of 1 GiB; save it with 8 bits a channel"
            );
        }
        let orientation = decoder.orientation().unwrap_or(Orientation::NoTransforms);
        let mut picture = DynamicImage::from_decoder(decoder).map_err(undecodable)?;
        picture.apply_orientation(orientation);
        Self::from_rgb(picture.height() as usize, picture.width() as usize, picture.into_rgb8().into_raw())
    }

    /// Writes a JPEG file if the name ends in `.jpg` or `.jpeg`, else a PNG file. If that fails, an older file of that
    /// name is left whole.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let (path, mut bytes) = (path.as_ref(), Vec::new());
        let (width, height, rgb) = (self.width as u32, self.height as u32, ExtendedColorType::Rgb8);
        let encoded = match ImageFormat::from_path(path) {
            Ok(ImageFormat::Jpeg) => {
                JpegEncoder::new_with_quality(&mut bytes, 90).write_image(&self.rgb, width, height, rgb)
            }
            _ => PngEncoder::new(&mut bytes).write_image(&self.rgb, width, height, rgb),
        };
        encoded.map_err(|cause| error!(Unsupported, "cannot write {}: {cause}", path.display()))?;
        write_atomically(path, |file| file.write_all(&bytes))
    }

    pub(super) fn read(reader: &mut dyn Read) -> Result<Self> {
        let mut bytes = Vec::new();
        reader.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            bail!(Unsupported, "the picture is over the limit of {} GiB; shrink it first", MAX_FILE_BYTES >> 30);
        }
        Self::decode(&bytes)
    }

    /// A picture from its pixels, row by row from the top, each as red, green, blue.
    pub fn from_rgb(height: usize, width: usize, rgb: Vec<u8>) -> Result<Self> {
        if rgb.is_empty() || height.saturating_mul(width).saturating_mul(3) != rgb.len() {
            bail!(Input, "{} bytes are not an RGB picture {height} high and {width} wide", rgb.len());
        }
        Ok(Self { height, width, rgb })
    }

    /// In pixels.
    pub fn height(&self) -> usize {
        self.height
    }

    /// In pixels.
    pub fn width(&self) -> usize {
        self.width
    }

    /// The pixels, laid out as [`from_rgb`](Self::from_rgb) takes them.
    pub fn rgb(&self) -> &[u8] {
        &self.rgb
    }
}

impl fmt::Debug for Image {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Image").field("height", &self.height).field("width", &self.width).finish_non_exhaustive()
    }
}

pub(super) fn format(start: &[u8]) -> Option<ImageFormat> {
    image::guess_format(start).ok().filter(|format| matches!(format, ImageFormat::Jpeg | ImageFormat::Png))
}

/// The error for a file that starts as a picture of some other format does.
pub(super) fn foreign(start: &[u8]) -> Option<Error> {
    let name = match start {
        [b'R', b'I', b'F', b'F', ..] => "WebP (or AVI)",
        [_, _, _, _, b'f', b't', b'y', b'p', ..] => "HEIC or AVIF (or MP4)",
        [b'G', b'I', b'F', b'8', ..] => "GIF",
        [b'B', b'M', _, _, _, _, 0, 0, ..] => "BMP",
        [b'I', b'I', 42, 0, ..] | [b'M', b'M', 0, 42, ..] => "TIFF or DNG",
        [0xff, 0x0a, ..] | [0, 0, 0, 12, b'J', b'X', b'L', ..] => "JPEG XL",
        [0, 0, 0, 12, b'j', b'P', ..] => "JPEG 2000",
        _ => return None,
    };
    Some(error!(Unsupported, "it is a {name} file; convert it to JPEG or PNG, as `magick FILE picture.jpg` does"))
}

fn undecodable(fault: ImageError) -> Error {
    match fault {
        ImageError::IoError(cause) => unreadable(cause),
        ImageError::Unsupported(cause) => error!(Unsupported, "{cause}; save it as an ordinary JPEG or PNG"),
        ImageError::Limits(_) => error!(Unsupported, "it is too large to decode, or damaged; shrink it first"),
        other => damaged(other),
    }
}
