//! A bounded number of samples from any data, prepared as `run` would, for `convert --calibrate`.

use std::num::NonZero;
use std::path::Path;

use drupe::data::Reader;
use drupe::{Result, Tensor};

use super::batches::Batcher;
use super::camera::CameraFlags;
use super::feed::{Feed, Read, gathered, jobs};
use super::lens::{Lens, LensFlags};
use super::microphone::Microphone;
use super::names::trained_size;
use super::task::Task;
use crate::console;
use crate::files::{TextFlags, about, has_extension};
use crate::language::{Language, VOCABULARY};
use crate::network::Network;
use crate::pictures::Preparation;
use crate::sounds::Hearing;

/// The most input values that are held, which is 128 MiB of floats.
const MAX_VALUES: usize = 1 << 25;

/// Batches of the size that the model was exported with. About `limit` samples are spread evenly over the data.
pub fn excerpt(network: &Network, path: &Path, limit: usize, text: &TextFlags) -> Result<Vec<Vec<Tensor>>> {
    let (model, ports) = (&network.model, network.model.inputs());
    let Some(size) = ports.first().map(|port| port.example_shape().first().map_or(1, |&size| size.max(1))) else {
        refuse!("the model takes no input, so there is nothing to calibrate; leave out --calibrate");
    };
    let values: usize = ports.iter().map(|port| port.example_shape().iter().product::<usize>()).sum();
    let limit = limit.min(MAX_VALUES / (values / size).max(1)).max(1);
    if model.metadata().text(VOCABULARY).is_some() && !has_extension(path, "npy") && !has_extension(path, "npz") {
        return windows(network, path, limit, text);
    }

    let columns = network.columns()?;
    let lens = Lens {
        flags: LensFlags::default(),
        preparation: Preparation::new(network, None, network.looks_like_imagenet())?,
        task: Task::of(model, None, None),
        trained_size: trained_size(model.metadata()),
        keeps_images: false,
    };
    let feed = Feed {
        ports: ports.to_vec(),
        lens,
        camera: CameraFlags::default(),
        microphone: Microphone { flags: Default::default(), hearing: Hearing::new(network, None)? },
        reader: columns.iter().cloned().fold(text.reader(), Reader::columns),
        columns,
        labels: Vec::new(),
        prefers_training: true,
    };
    let (jobs, mut batcher) = (jobs(&[path.into()], ports.len())?, Batcher::new(model, NonZero::new(size)));
    let reads = spread(jobs.len(), limit.min(jobs.len())).map(|job| feed.read(&jobs[job]));
    let mut batches = Vec::new();
    for read in gathered(reads, batcher.pictures()) {
        match read {
            Ok(Read::Samples(samples)) => batches.extend(batcher.excerpt(&samples, limit).map_err(about(path))?),
            Ok(Read::Stream(..) | Read::Sound(_, _)) => {
                refuse!("--calibrate takes no stream; save some frames or sounds as files in a folder")
            }
            Err(fault) if jobs.len() > 1 => console::note(format!("warning: {fault}")),
            Err(fault) => return Err(fault),
        }
    }
    if batches.is_empty() {
        refuse!("{} has no sample that can be read", path.display());
    }
    Ok(batches)
}

/// `wanted` positions below `count`, at even distances.
pub fn spread(count: usize, wanted: usize) -> impl Iterator<Item = usize> {
    (0..wanted).map(move |at| at * count / wanted)
}

/// Pieces of a text, for a model of characters.
fn windows(network: &Network, path: &Path, limit: usize, flags: &TextFlags) -> Result<Vec<Vec<Tensor>>> {
    let language = Language::of(network)?;
    let text = language.known(flags.read(path)?, path.display());
    let data = language.vocabulary.windows(&text, language.context, language.context).map_err(about(path))?;
    spread(data.len(), limit.min(data.len())).map(|row| Ok(vec![data.select(&[row])?.into_tensor()])).collect()
}
