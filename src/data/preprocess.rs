//! From a picture of any size to a model's input.

use std::fmt;
use std::str::FromStr;

use super::resize::{Axis, resize};
use super::{Array, Image, ResizeFilter, Scaling};
use crate::error::{bail, error};
use crate::{Error, Result};

/// The most pixels of an input, at 12 bytes each.
const MAX_PIXELS: usize = 1 << 26;
/// The longest side of an input, since each row and column has its own filter.
const MAX_SIDE: usize = 1 << 16;

const INTERPOLATIONS: [(&str, ResizeFilter); 5] = [
    ("bilinear", ResizeFilter::Bilinear),
    ("bicubic", ResizeFilter::Bicubic),
    ("lanczos", ResizeFilter::Lanczos),
    ("nearest", ResizeFilter::Nearest),
    ("linear", ResizeFilter::Linear),
];

/// A recipe that resizes, crops and scales pictures as torchvision's transforms do.
///
/// It prints as, and parses from, the text that a model's metadata holds under `preprocess`:
/// `size=224x224 resize=256 interpolation=bicubic channels=rgb range=255 mean=0.5 std=0.5`.
///
/// ```no_run
/// use drupe::data::{Image, Preprocess};
///
/// let input = Preprocess::imagenet().apply(&Image::open("cat.jpg")?)?.into_tensor(); // [1, 3, 224, 224]
/// # Ok::<(), drupe::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Preprocess {
    size: [usize; 2],
    fit: Fit,
    interpolation: Option<ResizeFilter>,
    grey: bool,
    bgr: bool,
    scaling: Scaling,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fit {
    Stretch,
    ShorterSide(usize),
    Resized([usize; 2]),
    Letterbox(u8),
}

/// Where a picture lies in the input that a [`Preprocess`] makes of it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Placement {
    /// The picture's height and width.
    picture: [usize; 2],
    resized: [usize; 2],
    /// Of the resized picture's corner in the input: negative for a crop.
    offset: [i64; 2],
}

impl Placement {
    /// The picture's height and width.
    pub fn picture_size(&self) -> [usize; 2] {
        self.picture
    }

    /// From x and y in the model's input to the nearest point of the picture.
    pub fn to_picture(&self, [x, y]: [f32; 2]) -> [f32; 2] {
        [(x, 1), (y, 0)]
            .map(|(at, axis)| ((at - self.offset[axis] as f32) / self.gain(axis)).clamp(0.0, self.picture[axis] as f32))
    }

    /// From x and y in the picture to the model's input, or beyond it for a point that is cropped away.
    pub fn to_input(&self, [x, y]: [f32; 2]) -> [f32; 2] {
        [(x, 1), (y, 0)].map(|(at, axis)| at * self.gain(axis) + self.offset[axis] as f32)
    }

    fn gain(&self, axis: usize) -> f32 {
        self.resized[axis] as f32 / self.picture[axis] as f32
    }
}

impl Preprocess {
    /// Stretches the whole picture to this size, in RGB from 0 to 1.
    pub fn new(height: usize, width: usize) -> Self {
        let scaling = Scaling::pixels();
        Self { size: [height, width], fit: Fit::Stretch, interpolation: None, grey: false, bgr: false, scaling }
    }

    /// Resizes the shorter side to 256, crops the central 224 x 224, and normalises with ImageNet's statistics.
    pub fn imagenet() -> Self {
        Self::new(224, 224).shorter_side(256).scaling(Scaling::imagenet())
    }

    /// Keeps the picture's proportions: its shorter side is resized to `len`, and its centre is cropped.
    pub fn shorter_side(self, len: usize) -> Self {
        Self { fit: Fit::ShorterSide(len), ..self }
    }

    /// Stretches the picture to this size, and crops its centre.
    pub fn resized(self, height: usize, width: usize) -> Self {
        Self { fit: if [height, width] == self.size { Fit::Stretch } else { Fit::Resized([height, width]) }, ..self }
    }

    /// Keeps the whole picture and its proportions, between two bars of the grey `fill`. Ultralytics fills with 114.
    pub fn letterbox(self, fill: u8) -> Self {
        Self { fit: Fit::Letterbox(fill), ..self }
    }

    /// The filter. By default it is `Linear` for a letterbox, and else `Bilinear`.
    pub fn interpolation(self, interpolation: ResizeFilter) -> Self {
        Self { interpolation: Some(interpolation), ..self }
    }

    /// Whether to give one channel of brightness in place of three of colour.
    pub fn grey(self, grey: bool) -> Self {
        Self { grey, ..self }
    }

    /// Whether the channels are blue, green, red. The scaling's statistics are then in that order too.
    pub fn bgr(self, bgr: bool) -> Self {
        Self { bgr, ..self }
    }

    /// What is done to the bytes of the pixels.
    pub fn scaling(self, scaling: Scaling) -> Self {
        Self { scaling, ..self }
    }

    /// The same recipe for an input of another size. A crop keeps its share of the picture.
    pub fn with_size(self, height: usize, width: usize) -> Self {
        let scaled = |len: usize, new: usize, old: usize| len.saturating_mul(new).div_ceil(old.max(1));
        let [old_height, old_width] = self.size;
        let fit = match self.fit {
            Fit::ShorterSide(len) => Fit::ShorterSide(scaled(len, height.max(width), old_height.max(old_width))),
            Fit::Resized([tall, wide]) => {
                Fit::Resized([scaled(tall, height, old_height), scaled(wide, width, old_width)])
            }
            other => other,
        };
        Self { size: [height, width], fit, ..self }
    }

    /// The height and width of the input that it makes.
    pub fn size(&self) -> [usize; 2] {
        self.size
    }

    /// What it does to the bytes of the pixels.
    pub fn pixel_scaling(&self) -> &Scaling {
        &self.scaling
    }

    /// A batch of one: f32, [1, channels, height, width].
    pub fn apply(&self, image: &Image) -> Result<Array> {
        // A byte has 256 values, so a table spares two divisions for each pixel.
        let channels = self.channels();
        let bytes = Array::from_vec((0..channels).flat_map(|_| 0..=u8::MAX).collect(), &[1, channels, 256])?;
        let tables = self.scaling.apply(&bytes, &[0])?.to_vec::<f32>();
        self.planes(image, tables.as_chunks().0)
    }

    /// [`apply`](Self::apply) without the scaling: bytes.
    pub(super) fn pixels(&self, image: &Image) -> Result<Array> {
        self.planes(image, &vec![std::array::from_fn(|byte| byte as u8); self.channels()])
    }

    /// Where it puts this picture, to find a model's boxes or masks in it again.
    pub fn placement(&self, image: &Image) -> Result<Placement> {
        let ([height, width], picture) = (self.size, [image.height(), image.width()]);
        check_size(self.size)?;
        let resized = match self.fit {
            Fit::Stretch => self.size,
            Fit::Resized(size) => size,
            Fit::ShorterSide(len) => {
                picture.map(|side| (len.saturating_mul(side) / picture[0].min(picture[1])).max(len))
            }
            Fit::Letterbox(_) => {
                let gain = (height as f64 / picture[0] as f64).min(width as f64 / picture[1] as f64);
                let resized = picture.map(|side| ((side as f64 * gain).round_ties_even() as usize).max(1));
                let offset = [0, 1].map(|axis| (self.size[axis] - resized[axis]) as i64 / 2);
                return Ok(Placement { picture, resized, offset });
            }
        };
        let [tall, wide] = resized;
        if tall < height || wide < width || tall.max(wide) as u64 > 1 << 48 {
            bail!(Input, "cannot crop {height} x {width} from a picture that is resized to {tall} x {wide}");
        }
        let offset = [0, 1].map(|axis| -((resized[axis] - self.size[axis]) as f64 / 2.0).round_ties_even() as i64);
        Ok(Placement { picture, resized, offset })
    }

    fn channels(&self) -> usize {
        if self.grey { 1 } else { 3 }
    }

    fn filter(&self) -> ResizeFilter {
        let letterbox = matches!(self.fit, Fit::Letterbox(_));
        self.interpolation.unwrap_or(if letterbox { ResizeFilter::Linear } else { ResizeFilter::Bilinear })
    }

    /// Resizes, and makes each channel's plane by looking its bytes up in its table.
    fn planes<T: crate::Element>(&self, image: &Image, tables: &[[T; 256]]) -> Result<Array> {
        let Placement { picture, resized, offset } = self.placement(image)?;
        let axes = [0, 1].map(|axis| {
            let start = (-offset[axis]).max(0) as usize;
            Axis { len: picture[axis], resized: resized[axis], kept: start..resized[axis].min(start + self.size[axis]) }
        });
        let rgb = resize(image, &axes, self.filter());
        let ([height, width], [top, left]) = (self.size, offset.map(|offset| offset.max(0) as usize));
        let fill = if let Fit::Letterbox(fill) = self.fit { usize::from(fill) } else { 0 };
        let mut values = Vec::with_capacity(tables.len() * height * width);
        for (channel, table) in tables.iter().enumerate() {
            let (plane, source) = (channel * height * width, if self.bgr { 2 - channel } else { channel });
            for (row, pixels) in (top..).zip(rgb.as_chunks::<3>().0.chunks_exact(axes[1].kept.len())) {
                values.resize(plane + row * width + left, table[fill]);
                match self.grey {
                    true => values.extend(pixels.iter().map(|pixel| table[usize::from(brightness(pixel))])),
                    false => values.extend(pixels.iter().map(|pixel| table[usize::from(pixel[source])])),
                }
            }
            values.resize(plane + height * width, table[fill]);
        }
        Array::from_vec(values, &[1, tables.len(), height, width])
    }
}

/// Rec. 601 luma, in 16-bit fixed point.
fn brightness(pixel: &[u8; 3]) -> u8 {
    let [red, green, blue] = pixel.map(u32::from);
    ((red * 19595 + green * 38470 + blue * 7471 + 0x8000) >> 16) as u8
}

impl fmt::Display for Preprocess {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "size={}x{}", self.size[0], self.size[1])?;
        match self.fit {
            Fit::Stretch => {}
            Fit::ShorterSide(len) => write!(f, " resize={len}")?,
            Fit::Resized([height, width]) => write!(f, " resize={height}x{width}")?,
            Fit::Letterbox(fill) => write!(f, " letterbox={fill}")?,
        }
        if let Some((name, _)) = INTERPOLATIONS.iter().find(|(_, known)| Some(*known) == self.interpolation) {
            write!(f, " interpolation={name}")?;
        }
        match (self.grey, self.bgr) {
            (true, _) => write!(f, " channels=grey {}", self.scaling),
            (_, true) => write!(f, " channels=bgr {}", self.scaling),
            _ => write!(f, " channels=rgb {}", self.scaling),
        }
    }
}

impl FromStr for ResizeFilter {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let found = INTERPOLATIONS.iter().find(|(name, _)| *name == text).map(|&(_, found)| found);
        found.ok_or_else(|| error!(Format, "{text:?} is none of {}", INTERPOLATIONS.map(|(name, _)| name).join(", ")))
    }
}

impl FromStr for Preprocess {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.trim() == "imagenet" {
            return Ok(Self::imagenet());
        }
        let (mut recipe, mut scaling) = (Self::new(0, 0), String::from("range=255"));
        for word in text.split_whitespace() {
            let invalid = || error!(Format, "{word:?} is not part of a preprocessing such as `{}`", Self::imagenet());
            let (key, value) = word.split_once('=').ok_or_else(invalid)?;
            let lengths: Vec<usize> = value.split('x').map(str::parse).collect::<Result<_, _>>().unwrap_or_default();
            match (key, &lengths[..]) {
                ("size", &[side]) => recipe.size = [side; 2],
                ("size", &[height, width]) => recipe.size = [height, width],
                ("resize", &[len]) => recipe.fit = Fit::ShorterSide(len),
                ("resize", &[height, width]) => recipe.fit = Fit::Resized([height, width]),
                ("letterbox", &[fill @ ..=255]) => recipe.fit = Fit::Letterbox(fill as u8),
                ("interpolation", _) => recipe.interpolation = Some(value.parse()?),
                ("channels", _) if ["rgb", "bgr", "grey"].contains(&value) => {
                    recipe = recipe.grey(value == "grey").bgr(value == "bgr");
                }
                ("range" | "mean" | "std", _) => scaling.extend([" ", word]),
                _ => return Err(invalid()),
            }
        }
        if recipe.size.contains(&0) {
            bail!(Format, "the preprocessing {text:?} needs a size, such as size=224x224");
        }
        check_size(recipe.size)?;
        Ok(recipe.scaling(scaling.parse()?))
    }
}

fn check_size([height, width]: [usize; 2]) -> Result<()> {
    if !(1..=MAX_PIXELS).contains(&height.saturating_mul(width)) || height.max(width) > MAX_SIDE {
        bail!(
            Input,
            "cannot resize a picture to {height} x {width}; the limits are 1 and {MAX_PIXELS} pixels, and {MAX_SIDE} a \
             side"
        );
    }
    Ok(())
}
