//! The flags that name the data, and reading it for a model.

use std::path::{Path, PathBuf};

use drupe::Result;
use drupe::data::{Reader, Splits};
use drupe::model::Metadata;

use super::task::Loss;
use crate::console;
use crate::files::{DIGITS, TextFlags, about, open_splits};
use crate::network::{CLIP, COLUMNS, LABELS, Network, PREPROCESS};
use crate::pictures::{Geometry, Preparation, Recipe, imagenet};
use crate::sounds::Hearing;
use crate::values::{lengths, seconds, share};

#[derive(clap::Args)]
pub struct SourceFlags {
    /// A CSV table, a folder of pictures or WAV files by class, an .npz with arrays x and y, a .npy, IDX or CIFAR files or their
    /// folder, or the built-in digits.
    #[arg(long, default_value = DIGITS)]
    pub data: PathBuf,
    /// Data to judge the model by after each epoch [default: the part that --data holds out, if any].
    #[arg(long, value_name = "DATA")]
    pub val: Option<PathBuf>,
    /// Hold out this share of the training samples, such as 0.2, to judge the model by.
    #[arg(long, value_name = "SHARE", value_parser = share, conflicts_with = "val")]
    pub val_split: Option<f64>,
    /// A table's column to predict, by name or number from 1 [default: the last]; or for a .npy, the file of targets.
    #[arg(long, value_name = "COLUMN")]
    pub target: Option<String>,
    /// A table's columns to leave out.
    #[arg(long, value_delimiter = ',', value_name = "COLUMNS")]
    ignore: Vec<String>,
    /// A table's columns that hold categories, though their values are numbers or many.
    #[arg(long, value_delimiter = ',', value_name = "COLUMNS")]
    categorical: Vec<String>,
    #[command(flatten)]
    pub text: TextFlags,
    /// The size of pictures: 64, or 48x64 for height and width [default: the model's; else theirs, up to 64 for mlp and
    /// cnn and 224 for others].
    #[arg(long, value_name = "SIZE", value_parser = size)]
    image_size: Option<[usize; 2]>,
    /// How to prepare pictures [default: as stored in the model].
    #[arg(long, value_name = "RECIPE")]
    preprocess: Option<Recipe>,
    /// The rate that sounds are brought to [default: the model's, else 16000].
    #[arg(long, value_name = "HZ")]
    sample_rate: Option<u32>,
    /// The length that sounds are cut or padded to [default: the model's; else what holds most of them, from 1 to 10].
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    clip_seconds: Option<f64>,
}

fn size(text: &str) -> Result<[usize; 2], &'static str> {
    lengths(text).map(|(height, width)| [height, width.unwrap_or(height)])
}

/// The model that the data is read for.
#[derive(Clone, Copy)]
pub enum Start<'a> {
    /// With `keeps_labels`, classes that it knows keep their numbers.
    File { network: &'a Network, keeps_labels: bool },
    /// A built-in `mlp` or `cnn`.
    Small,
    /// Another built-in model.
    Deep,
    /// A built-in model with weights from ImageNet.
    Imagenet,
}

/// The data of a run.
pub struct Source {
    pub splits: Splits,
    /// Whether pictures are cropped by ImageNet's recipe.
    cropped: bool,
}

impl SourceFlags {
    /// Reads the data as the model wants it.
    pub fn read(&self, start: Start, loss: Option<Loss>, seed: u64) -> Result<Source> {
        let mut reader = self.text.reader().ignore(&self.ignore).categorical(&self.categorical);
        reader = self.target.iter().fold(reader, Reader::target);
        reader = loss.iter().fold(reader, |reader, loss| reader.classify(loss.is_multiclass() || loss.is_binary()));
        reader = self.image_size.iter().fold(reader, |reader, &[height, width]| reader.image_size(height, width));
        reader = self.sample_rate.into_iter().fold(reader, Reader::sample_rate);
        reader = self.clip_seconds.into_iter().fold(reader, Reader::clip_seconds);
        let mut heard = Ok(None);
        let (mut remarks, mut cropped) = (Vec::new(), self.preprocess == Some(Recipe::Imagenet));
        if let Start::File { network, keeps_labels } = start {
            let port = network.trainable()?.1;
            let hearing = Hearing::new(network, self.sample_rate)?;
            let clip = hearing.clip(port);
            let is_free = self.clip_seconds.is_some() && port.dims().last() == Some(&None);
            if let (Some(asked), Ok(Some(own)), false) = (self.clip_seconds, &clip, is_free)
                && (asked * f64::from(own.sample_rate())).round() as usize != own.samples()
            {
                refuse!("the model takes clips of {} samples; leave --clip-seconds out", own.samples());
            }
            reader = reader.sample_rate(hearing.rate());
            reader = clip.iter().flatten().copied().filter(|_| !is_free).fold(reader, Reader::clip);
            heard = clip.map(|_| hearing.assumption());
            if let (Some(size), Some(geometry)) = (self.image_size, Geometry::of(port))
                && geometry.size_or(size) != size
            {
                let [height, width] = size;
                refuse!("--image-size {height}x{width} does not fit the model, which takes {port}; leave it out");
            }
            // A backbone that has been given a new last layer still has ImageNet's size.
            let backbone = matches!(port.dims()[..], [_, Some(3), Some(224..), Some(224..)]);
            let preparation = Preparation::new(network, self.preprocess, backbone || network.looks_like_imagenet())?;
            cropped = preparation.recipe == Some(Recipe::Imagenet);
            let preprocess = preparation.of(port, self.image_size, &mut |remark| remarks.push(remark.to_owned()))?;
            reader = preprocess.into_iter().fold(reader, Reader::preprocess);
            reader =
                reader.classes(network.model.metadata().texts(LABELS).filter(|_| keeps_labels).unwrap_or_default());
            if let Some(columns) = network.columns()? {
                let other_target =
                    self.target.as_ref().is_some_and(|name| !name.eq_ignore_ascii_case(columns.target()));
                if other_target || !self.ignore.is_empty() || !self.categorical.is_empty() {
                    let target = columns.target();
                    refuse!(
                        "the model has its columns, and predicts {target:?}; drop --target, --ignore and --categorical"
                    );
                }
                reader = reader.columns(columns);
            }
        } else if cropped || (matches!(start, Start::Imagenet) && self.preprocess.is_none()) {
            if !std::mem::replace(&mut cropped, true) {
                remarks.push("the weights look like ImageNet's; assuming --preprocess imagenet".to_owned());
            }
            let [height, width] = self.image_size.unwrap_or([224; 2]);
            reader = reader.preprocess(imagenet(height, width));
        } else if !matches!(start, Start::Small) {
            reader = reader.largest_side(224);
        }

        let mut splits = open_splits(&self.data, &reader)?;
        if splits.preprocess.is_some() {
            splits.notes.extend(remarks);
        } else if self.image_size.is_some() || self.preprocess.is_some() {
            refuse!("--image-size and --preprocess are for a folder of pictures, which {} is not", self.data.display());
        }
        if splits.clip.is_some() {
            splits.notes.extend(heard?);
        } else if self.sample_rate.is_some() || self.clip_seconds.is_some() {
            refuse!(
                "--sample-rate and --clip-seconds are for a folder of sounds, which {} is not",
                self.data.display()
            );
        }
        splits.notes.iter().for_each(|note| console::note(format!("note: {note}")));
        if let Some(path) = &self.val {
            splits.validation = Some(self.read_validation(path, &splits, reader)?);
        } else if let Some(share) = self.val_split {
            splits.validation = None;
            if share > 0.0 {
                let (train, held_out) = splits.train.split(share, seed).map_err(about(&self.data))?;
                (splits.train, splits.validation) = (train, Some(held_out));
            }
        }
        Ok(Source { cropped: cropped && splits.preprocess.is_some(), splits })
    }

    /// Reads it as the training data was read.
    fn read_validation(&self, path: &Path, train: &Splits, reader: Reader) -> Result<drupe::data::Dataset> {
        // A file of targets belongs to the training inputs alone.
        let mut reader = train.columns.clone().map_or_else(|| self.text.reader(), |columns| reader.columns(columns));
        reader = train.preprocess.clone().into_iter().fold(reader.classes(&train.classes), Reader::preprocess);
        reader = train.clip.into_iter().fold(reader, Reader::clip);
        let given = open_splits(path, &reader)?;
        given.notes.iter().for_each(|note| console::note(format!("note: {}: {note}", path.display())));
        let new = given.classes.iter().find(|class| !train.classes.is_empty() && !train.classes.contains(class));
        if let Some(class) = new {
            refuse!("{} has the class {class:?}, which the training data lacks", path.display());
        }
        Ok(given.validation.unwrap_or(given.train))
    }

    /// Where the validation data, or else the training data, comes from.
    pub fn judged_path(&self) -> &Path {
        self.val.as_deref().unwrap_or(&self.data)
    }
}

impl Source {
    /// Stores what `drupe run` needs to read such data again.
    pub fn describe(&self, metadata: &mut Metadata) {
        if !self.splits.classes.is_empty() {
            metadata.set_texts(LABELS, &self.splits.classes);
        }
        if let Some(columns) = &self.splits.columns {
            metadata.set_text(COLUMNS, serde_json::json!(columns).to_string());
        }
        self.splits.clip.iter().for_each(|clip| metadata.set_text(CLIP, clip.to_string()));
        if self.cropped {
            metadata.set_text(PREPROCESS, "imagenet");
        } else if let Some(preprocess) = &self.splits.preprocess {
            metadata.set_text(PREPROCESS, preprocess.to_string());
        }
    }
}
