//! From a picture to a sample: the model's recipe, changed by the flags.

use std::path::{Path, PathBuf};

use drupe::data::{Array, Image, Placement, Preprocess, ResizeFilter, Scaling};
use drupe::model::Port;
use drupe::{DType, Result};

use super::feed::{Input, Samples, say};
use super::task::Task;
use crate::pictures::{Geometry, Preparation, Recipe};
use crate::values::lengths;

/// Ultralytics' grey.
const LETTERBOX_FILL: u8 = 114;

#[derive(Clone, Default, PartialEq, clap::Args)]
#[command(next_help_heading = "Pictures (each flag overrides what the model stores)")]
pub struct LensFlags {
    /// Resize the shorter side to N, or the whole picture to HxW, and then crop its centre to the model's size.
    #[arg(long, value_name = "N|HxW", value_parser = lengths)]
    resize: Option<(usize, Option<usize>)>,
    /// The size of the central crop, for a model whose size is free.
    #[arg(long, value_name = "N|HxW", value_parser = lengths)]
    crop: Option<(usize, Option<usize>)>,
    /// Keep the whole picture and its proportions, between grey bars, as Ultralytics does.
    #[arg(long, conflicts_with_all = ["resize", "crop"])]
    letterbox: bool,
    /// bilinear, bicubic, lanczos or nearest, as Pillow's; or linear, as OpenCV's.
    #[arg(long, value_name = "FILTER")]
    interpolation: Option<ResizeFilter>,
    /// What bytes are first divided by: 255 gives values from 0 to 1, and 1 leaves them.
    #[arg(long, value_name = "N")]
    range: Option<f32>,
    /// What is then subtracted: one value, or one for each channel.
    #[arg(long, value_delimiter = ',', value_name = "R,G,B", allow_hyphen_values = true)]
    mean: Option<Vec<f32>>,
    /// What values are last divided by.
    #[arg(long, value_delimiter = ',', value_name = "R,G,B")]
    std: Option<Vec<f32>>,
    /// Give the model blue, green, red. The mean and deviation are then in that order too.
    #[arg(long)]
    bgr: bool,
}

/// The picture that one row of a batch was made from.
pub struct Shot {
    pub origin: PathBuf,
    /// In a stream, its number and how many frames were dropped before it.
    pub frame: Option<(usize, usize)>,
    pub placement: Placement,
    /// The pixels, if they are to be drawn on.
    pub image: Option<Image>,
}

#[derive(Clone)]
pub struct Lens {
    pub flags: LensFlags,
    pub preparation: Preparation,
    pub task: Task,
    /// The size that a detector was trained at.
    pub trained_size: [usize; 2],
    pub keeps_images: bool,
}

impl Lens {
    /// A batch of one picture.
    pub fn sample(&self, origin: &Path, image: Image, frame: Option<(usize, usize)>, port: &Port) -> Result<Samples> {
        let Some(geometry) = Geometry::of(port) else {
            let wanted = "[batch, 1 or 3, height, width] or [batch, height, width, 1 or 3]";
            refuse!("{} is a picture, but the model takes {port}, not {wanted}", origin.display());
        };
        let preprocess = self.preprocess(&image, port, geometry)?;
        let mut array = preprocess.apply(&image)?;
        if geometry.channels_last {
            let (planes, [height, width]) = (array.to_vec::<f32>(), preprocess.size());
            let (area, channels) = (height * width, array.shape()[1]);
            let mut pixels = vec![0.0f32; planes.len()];
            for (channel, plane) in planes.chunks_exact(area).enumerate() {
                pixels.chunks_exact_mut(channels).zip(plane).for_each(|(pixel, value)| pixel[channel] = *value);
            }
            array = Array::from_vec(pixels, &[1, height, width, channels])?;
        }
        if port.dtype() != DType::F32 {
            array = array.select(&[0], port.dtype());
        }
        let placement = preprocess.placement(&image)?;
        let shots = vec![Shot { origin: origin.into(), frame, placement, image: self.keeps_images.then_some(image) }];
        Ok(Samples { inputs: vec![Input { array, scaling: None }], shots, ..Samples::new(origin) })
    }

    fn preprocess(&self, image: &Image, port: &Port, geometry: Geometry) -> Result<Preprocess> {
        let Self { flags, preparation, .. } = self;
        let own = [image.height(), image.width()];
        let asked = match (flags.crop, flags.resize) {
            (Some((height, width)), _) => Some([height, width.unwrap_or(height)]),
            (None, Some((height, Some(width)))) => Some([height, width]),
            _ => None,
        };
        if let Some(size) = asked.filter(|&size| flags.crop.is_some() && geometry.size_or(size) != size) {
            refuse!("--crop {}x{} does not fit the model, which takes {port}", size[0], size[1]);
        }
        let has_size = preparation.recipe == Some(Recipe::Imagenet) || preparation.spelt.is_some();
        let free = match flags.resize {
            _ if has_size => None,
            _ if self.task == Task::Boxes => Some(self.trained_size),
            Some((len, None)) => Some(own.map(|side| len * side / own[0].min(own[1]))),
            _ => Some(own),
        };
        let guessed = preparation.assumed && self.task != Task::Other;
        let changed = *flags != LensFlags::default();
        let mut remark = |remark: &str| {
            if !guessed && !changed {
                say(format!("note: {remark}"));
            }
        };
        let mut preprocess = preparation.fitted(port, geometry, asked.or(free), &mut remark)?;
        if guessed && self.task == Task::Boxes {
            preprocess = preprocess.letterbox(LETTERBOX_FILL);
        } else if guessed && !geometry.grey && port.dtype().is_float() {
            preprocess = preprocess.scaling(Scaling::imagenet());
        }
        if !port.dtype().is_float() && (flags.range.is_some() || flags.mean.is_some() || flags.std.is_some()) {
            refuse!("the model takes bytes ({port}); drop --range, --mean and --std");
        }
        let preprocess = flags.applied(preprocess, has_size);
        if guessed || (changed && preparation.assumed) {
            // With each picture's own size, the remark would come once for each.
            let text = preprocess.to_string();
            let shown =
                if geometry.size.contains(&None) && self.task != Task::Boxes { text.split_once(' ') } else { None };
            say(format!("note: the model stores no preprocessing; using `{}`", shown.map_or(&*text, |(_, rest)| rest)));
        }
        Ok(preprocess)
    }
}

impl LensFlags {
    /// `has_fit` says whether the recipe has its own way to fit a picture, which a crop alone does not change.
    fn applied(&self, preprocess: Preprocess, has_fit: bool) -> Preprocess {
        let ([height, width], old) = (preprocess.size(), preprocess.pixel_scaling().clone());
        let scaling = Scaling::new(self.range.unwrap_or(old.range()))
            .normalize(self.mean.as_deref().unwrap_or(old.mean()), self.std.as_deref().unwrap_or(old.std()));
        let preprocess = self.interpolation.into_iter().fold(preprocess.scaling(scaling), Preprocess::interpolation);
        let preprocess = if self.bgr { preprocess.bgr(true) } else { preprocess };
        match self.resize {
            Some((len, None)) => preprocess.shorter_side(len),
            Some((height, Some(width))) => preprocess.resized(height, width),
            None if self.letterbox => preprocess.letterbox(LETTERBOX_FILL),
            None if self.crop.is_some() && !has_fit => preprocess.shorter_side(height.max(width)),
            None => preprocess,
        }
    }
}
