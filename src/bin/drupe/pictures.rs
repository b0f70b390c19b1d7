//! How a model wants its pictures.

use clap::ValueEnum;
use drupe::Result;
use drupe::data::{Preprocess, Scaling};
use drupe::internal::scaling_for_bytes;
use drupe::model::Port;

use crate::network::{Network, PREPROCESS};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Recipe {
    /// Pictures: resize to 256, crop the central 224 and normalise, as torchvision does.
    Imagenet,
    /// Ignore the scaling stored in the model: arrays go in as they are, pictures from 0 to 1.
    None,
}

/// The axes of an input that takes pictures.
#[derive(Clone, Copy)]
pub struct Geometry {
    pub grey: bool,
    /// The height and the width, where they are fixed.
    pub size: [Option<usize>; 2],
    pub channels_last: bool,
}

impl Geometry {
    pub fn of(port: &Port) -> Option<Self> {
        let (channels, size, channels_last) = match port.dims()[..] {
            [_, Some(channels @ (1 | 3)), height, width] => (channels, [height, width], false),
            [_, height, width, Some(channels @ (1 | 3))] => (channels, [height, width], true),
            [_, None, height, width] => (3, [height, width], false),
            _ => return None,
        };
        Some(Self { grey: channels == 1, size, channels_last })
    }

    /// The size, with `free` for what is not fixed.
    pub fn size_or(&self, free: [usize; 2]) -> [usize; 2] {
        [0, 1].map(|axis| self.size[axis].unwrap_or(free[axis]))
    }
}

/// The recipe and the scaling for one model.
#[derive(Clone)]
pub struct Preparation {
    pub recipe: Option<Recipe>,
    pub stored: Option<Scaling>,
    /// The whole recipe, if the model spells it out and no other is asked for.
    pub spelt: Option<Preprocess>,
    /// Whether the recipe is a guess.
    pub assumed: bool,
}

impl Preparation {
    /// What is asked for, else what the model stores, else ImageNet's recipe if `imagenet`.
    pub fn new(network: &Network, asked: Option<Recipe>, imagenet: bool) -> Result<Self> {
        let stored = network.scaling()?.filter(|_| asked != Some(Recipe::None));
        let text = network.model.metadata().text(PREPROCESS).filter(|_| asked.is_none());
        let spelt = text.filter(|&text| text != "imagenet").map(str::parse).transpose()?;
        let assumed = asked.is_none() && stored.is_none() && text.is_none();
        let crops = text == Some("imagenet") || (assumed && imagenet);
        Ok(Self { recipe: asked.or(crops.then_some(Recipe::Imagenet)), stored, spelt, assumed })
    }

    /// From a picture to what `port` takes, or `None` if that is no image with its channels first. `size` serves where
    /// the port's is free.
    pub fn of(&self, port: &Port, size: Option<[usize; 2]>, say: &mut dyn FnMut(&str)) -> Result<Option<Preprocess>> {
        let geometry = Geometry::of(port).filter(|geometry| !geometry.channels_last);
        geometry.map(|geometry| self.fitted(port, geometry, size, say)).transpose()
    }

    /// [`of`](Self::of), for any geometry. The planes that it makes may still have to be interleaved.
    pub fn fitted(
        &self,
        port: &Port,
        geometry: Geometry,
        size: Option<[usize; 2]>,
        say: &mut dyn FnMut(&str),
    ) -> Result<Preprocess> {
        let [height, width] = geometry.size_or(size.or(self.spelt.as_ref().map(Preprocess::size)).unwrap_or([224; 2]));
        let preprocess = if let Some(spelt) = &self.spelt {
            let sized = spelt.clone().with_size(height, width);
            if geometry.grey { sized.grey(true) } else { sized }
        } else if self.recipe == Some(Recipe::Imagenet) {
            if self.assumed {
                say("the model looks like an ImageNet classifier; assuming --preprocess imagenet");
            }
            if geometry.grey {
                refuse!("--preprocess imagenet makes three colour channels, but the model takes {port}");
            }
            if (height, width) != (224, 224) {
                say(&format!("to fit the model, pictures are cropped to {height} x {width}"));
            }
            imagenet(height, width)
        } else {
            if self.assumed {
                let top = if port.dtype().is_float() { 1 } else { 255 };
                say(&format!("the model stores no preprocessing; stretching pictures to fit, from 0 to {top}"));
            }
            let scaling = self.stored.clone().map_or_else(Scaling::pixels, scaling_for_bytes);
            Preprocess::new(height, width).grey(geometry.grey).scaling(scaling)
        };
        Ok(if port.dtype().is_float() { preprocess } else { preprocess.scaling(Scaling::new(1.0)) })
    }
}

/// torchvision's recipe, with both of its lengths scaled to fit this size.
pub fn imagenet(height: usize, width: usize) -> Preprocess {
    Preprocess::imagenet().with_size(height, width)
}
