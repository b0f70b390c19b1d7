//! `drupe run`: a model on pictures, a camera, sounds, tables and arrays.

mod batches;
mod camera;
mod canvas;
mod csv;
mod excerpt;
mod feed;
mod lens;
mod microphone;
mod names;
mod prompt;
mod sharing;
mod show;
mod sights;
mod sink;
mod task;

use std::num::NonZero;
use std::path::PathBuf;

use drupe::data::{Columns, Reader};
use drupe::internal::Prefetch;
use drupe::model::Model;
use drupe::train::Cluster;
use drupe::{ErrorKind, Result};

use self::batches::Batcher;
use self::camera::CameraFlags;
use self::canvas::Canvas;
pub use self::excerpt::excerpt;
use self::feed::{Feed, Job, Read, Samples, gathered, jobs, say};
use self::lens::{Lens, LensFlags};
use self::microphone::{Microphone, MicrophoneFlags};
use self::names::{stored_labels, trained_size};
use self::prompt::PromptFlags;
use self::sights::{SightFlags, Sights};
use self::sink::Sink;
use self::task::Task;
use crate::compute::{Compute, report_fallbacks};
use crate::console;
use crate::files::{TextFlags, about, has_extension};
use crate::language::VOCABULARY;
use crate::network::Network;
use crate::pictures::{Preparation, Recipe};
use crate::ranks;
use crate::sounds::Hearing;
use crate::train::task::Loss;
use crate::weights::Weights;

const IMAGENET_CLASSES: &str = include_str!("../../../../assets/imagenet-classes.txt");

#[derive(clap::Args)]
pub struct Run {
    /// A .drupe, .pt2 or .onnx file, or the name of a built-in model (which is untrained).
    model: PathBuf,
    /// JPEG, PNG, WAV, CSV, .npy, .npz, IDX or CIFAR files; a folder; `digits`; or a stream of frames or sound, with - for stdin.
    #[arg(value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// Save the outputs, in order, to an .npz, a .csv or (if there is one) a .npy, in place of printing them. Or
    /// draw the boxes or the mask into a .png, a .jpg or a folder.
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// How to prepare the inputs [default: as stored in the model].
    #[arg(long, value_name = "RECIPE")]
    preprocess: Option<Recipe>,
    /// A text file with the name of one class on each line [default: as stored in the model].
    #[arg(long, value_name = "FILE")]
    labels: Option<PathBuf>,
    /// Samples to run at once [default: the model's fixed batch size; else up to 256, fewer if they are large].
    #[arg(long, value_name = "N")]
    batch_size: Option<NonZero<usize>>,
    #[command(flatten)]
    text: TextFlags,
    #[command(flatten)]
    weights: Weights,
    #[command(flatten)]
    lens: LensFlags,
    #[command(flatten)]
    camera: CameraFlags,
    #[command(flatten)]
    microphone: MicrophoneFlags,
    #[command(flatten)]
    sights: SightFlags,
    #[command(flatten)]
    writing: PromptFlags,
    #[command(flatten)]
    compute: Compute,
}

impl Run {
    pub fn execute(self) -> Result<()> {
        let device = self.compute.device()?;
        let mut network = Network::open(&self.model, None, &device)?;
        self.weights.load_into(&mut network.model)?;
        self.compute.apply_precision(&network.model, &device).map_err(about(&self.model))?;
        if self.batch_size.is_some() && self.batch_size.map(NonZero::get) != network.fixed_batch() {
            network.free_batch();
        }
        let model = &network.model;
        if network.is_builtin() && self.weights.path().is_none() {
            console::note("note: a built-in model has random weights; `drupe train` makes a trained one");
        }
        if let Some(prompt) = &self.writing.prompt {
            if !ranks::is_first() {
                return Ok(());
            }
            self.writing.write(prompt, &network, self.compute.json).map_err(about(&self.model))?;
            report_fallbacks(&device);
            return Ok(());
        }
        if model.metadata().text(VOCABULARY).is_some() && self.inputs.iter().any(|path| has_extension(path, "txt")) {
            refuse!("{} continues a text that is given with --prompt, not as a file", self.model.display());
        }
        if self.output.as_ref().is_some_and(|path| has_extension(path, "npy")) && model.outputs().len() > 1 {
            refuse!("the model has {} outputs, and a .npy holds one; give -o an .npz", model.outputs().len());
        }
        let (wanted, given) = (model.inputs().len(), self.inputs.len());
        if given == 0 && wanted > 0 {
            let message = "the model needs an INPUT, such as a picture, an array or - for a camera on stdin\n";
            return ranks::misused(clap::Error::raw(clap::error::ErrorKind::MissingRequiredArgument, message));
        }
        if wanted != 1 && given != 1 && given != wanted {
            refuse!("the model takes {wanted} inputs, but was given {given} files; give one for each, or one .npz");
        }
        let (task, jobs) = (self.sights.task(model), jobs(&self.inputs, wanted)?);
        // Drawings are files, which only rank 0 writes.
        let is_table = |path: &PathBuf| ["npz", "npy", "csv", "tsv"].iter().any(|end| has_extension(path, end));
        let cluster = sharing::sharers(&jobs, task != Task::Other && !self.output.iter().all(is_table))?;
        if cluster.is_none() && !ranks::is_first() {
            return Ok(());
        }
        let canvas = self.output.as_ref().map(|path| Canvas::for_path(path, task, &jobs)).transpose()?.flatten();

        let loss = Loss::stored(&network);
        let classes = match loss {
            Some(loss) if loss.is_binary() => {
                let single = matches!(model.outputs(), [port] if matches!(port.dims()[..], [_] | [_, Some(1)]));
                single.then_some(2)
            }
            _ => network.classes().filter(|_| loss.is_none_or(Loss::is_multiclass)),
        };
        let imagenet = network.looks_like_imagenet();
        let names = self.labels(model, classes, task, imagenet)?;
        let labels = classes.map(|_| names.clone());
        let lens = Lens {
            flags: self.lens.clone(),
            preparation: Preparation::new(&network, self.preprocess, imagenet).map_err(about(&self.model))?,
            task,
            trained_size: trained_size(model.metadata()),
            keeps_images: canvas.is_some() && task == Task::Boxes,
        };
        let columns = network.columns().map_err(about(&self.model))?;
        let hearing = Hearing::new(&network, self.microphone.sample_rate).map_err(about(&self.model))?;
        let feed = Feed {
            ports: model.inputs().to_vec(),
            lens,
            camera: self.camera.clone(),
            microphone: Microphone { flags: self.microphone.clone(), hearing },
            reader: columns.iter().cloned().fold(self.text.reader(), Reader::columns),
            columns: columns.clone(),
            labels: labels.clone().unwrap_or_default(),
            prefers_training: false,
        };
        let quantity = columns.as_ref().map(Columns::target).zip(columns.as_ref().and_then(Columns::target_scale));
        let sights = Sights { flags: &self.sights, task, model, labels: names, canvas, json: self.compute.json };
        let sink = Sink::new(&self, model.outputs(), loss, labels, quantity, sights);
        let outcome = self.run_jobs(model, jobs, feed, sink, cluster);
        report_fallbacks(&device);
        outcome
    }

    /// One input that cannot be read is reported, and the others still run.
    fn run_jobs(
        &self,
        model: &Model,
        mut jobs: Vec<Job>,
        feed: Feed,
        mut sink: Sink,
        cluster: Option<&Cluster>,
    ) -> Result<()> {
        let (mut batcher, lens) = (Batcher::new(model, self.batch_size), feed.lens.clone());
        let (microphone, count, mut failed) = (feed.microphone.clone(), jobs.len(), 0);
        if let Some(cluster) = cluster {
            jobs = sharing::own_jobs(
                cluster,
                &Vec::from_iter([&*self.model].into_iter().chain(self.weights.path())),
                jobs,
            )?;
        }
        let reads = gathered(jobs.into_iter().map(move |job| feed.read(&job)), batcher.pictures());
        let mut run = |samples: &Samples| batcher.run(samples, &mut sink).map_err(about(&samples.origin));
        for read in Prefetch::new(reads) {
            match read {
                Ok(Read::Samples(samples)) => run(&samples)?,
                Ok(Read::Stream(path, frames)) => {
                    let lens = (lens.clone(), model.inputs()[0].clone());
                    self.camera.watch((&path, frames), lens, self.compute.json, &mut run)?;
                }
                Ok(Read::Sound(path, pcm)) => microphone.listen((&path, pcm), &model.inputs()[0], &mut run)?,
                Err(fault) if count > 1 && fault.kind() != ErrorKind::Input => {
                    console::note(format!("warning: {fault}"));
                    failed += 1;
                }
                Err(fault) => return Err(fault),
            }
            if console::reader_left() {
                return Ok(());
            }
        }
        if let Some(cluster) = cluster {
            for harvest in sharing::collect(cluster, || sink.harvest(failed))? {
                failed += harvest.failed;
                sink.add(harvest)?;
            }
        }
        if !ranks::is_first() {
            return Ok(());
        }
        if failed < count {
            sink.finish()?;
        }
        if failed > 0 {
            refuse!("{failed} of the {count} inputs could not be read, and have no results");
        }
        Ok(())
    }

    /// The names of the classes, perhaps none.
    fn labels(&self, model: &Model, classes: Option<usize>, task: Task, imagenet: bool) -> Result<Vec<String>> {
        let lines = |text: &str| text.trim_end().lines().map(|line| line.trim().to_owned()).collect();
        let Some(path) = &self.labels else {
            return Ok(stored_labels(model.metadata()).unwrap_or_else(|| {
                if imagenet {
                    say("note: the model names no classes; assuming the 1,000 of ImageNet (--labels gives others)"
                        .into());
                }
                lines(if imagenet { IMAGENET_CLASSES } else { "" })
            }));
        };
        let labels = self.text.labels(path, classes)?;
        if task == Task::Other && classes != Some(labels.len()) {
            let (path, count, output) = (path.display(), labels.len(), &model.outputs()[0]);
            refuse!("{path} names {count} classes, but the model returns {output}; put one name on each line");
        }
        Ok(labels)
    }
}
