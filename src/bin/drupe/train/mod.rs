//! `drupe train`: fit a model to data, and save it.

mod adapt;
mod endurance;
mod fitting;
mod optimizer;
mod predictions;
mod progress;
mod report;
mod schedule;
mod several;
mod source;
pub mod task;
mod text;

use std::num::NonZero;
use std::path::{Path, PathBuf};

use drupe::data::{Columns, Dataset, Scaling};
use drupe::{DType, Device, Result};
use serde_json::json;

use self::adapt::{Head, Targets, parameter_count};
use self::endurance::EnduranceFlags;
use self::fitting::Lesson;
use self::optimizer::OptimizerFlags;
use self::schedule::ScheduleFlags;
use self::source::{SourceFlags, Start};
use self::task::Loss;
use crate::compute::{Compute, report_fallbacks, spelling};
use crate::console::{self, shell_word};
use crate::files::{about, check_writable, has_extension, is_digits, resolved};
use crate::freezing::Freezing;
use crate::language::VOCABULARY;
use crate::network::{LOSS, Network, SCALING, Sizes, builtin_name, conformed};
use crate::ranks;
use crate::values::{amount, share, size};
use crate::weights::{Weights, make_changeable};

const BATCH_SIZE: usize = 64;
const EPOCHS: usize = 10;
/// An epoch of the digits is only 23 steps, and the held-out accuracy settles after about 50.
const DIGITS_EPOCHS: usize = 60;
/// A small table or set of sounds is given enough epochs for this many steps, up to the limit.
const TABLE_STEPS: usize = 600;
const MAX_TABLE_EPOCHS: usize = 200;

#[derive(clap::Args)]
pub struct Train {
    /// A built-in model (mlp, cnn, lstm, gpt, resnet18, mobilenet_v2, kws), which is sized for the data, or a .drupe,
    /// .pt2 or .onnx file [default: lstm for a .txt, kws for sounds, mlp for rows of numbers, else cnn].
    #[arg(long)]
    model: Option<PathBuf>,
    /// The widths of a built-in model's hidden layers, such as 32,16 [default: 256 for mlp, 128 for cnn,
    /// 256,256 for lstm, 128,128,128,128 for gpt, 48,64,64,96 for kws].
    #[arg(long, value_delimiter = ',', value_name = "WIDTHS")]
    hidden: Vec<usize>,
    /// Whether to replace the last layer [default: new for a folder of other classes than the model's].
    #[arg(long)]
    head: Option<Head>,
    #[command(flatten)]
    freezing: Freezing,
    #[command(flatten)]
    source: SourceFlags,
    /// What to minimise [default: cross-entropy if the targets look like classes, else mse]
    #[arg(long)]
    loss: Option<Loss>,
    /// For cross-entropy: the share of each target that is spread over all classes.
    #[arg(long, default_value_t = 0.0, value_parser = share, value_name = "SHARE")]
    label_smoothing: f64,
    #[command(flatten)]
    optimizer: OptimizerFlags,
    #[command(flatten)]
    schedule: ScheduleFlags,
    /// Scale the gradients down to at most this joint L2 norm.
    #[arg(long, value_parser = amount, value_name = "NORM")]
    clip_norm: Option<f32>,
    /// Limit each element of the gradients to this size.
    #[arg(long, value_parser = amount, value_name = "LIMIT")]
    clip_value: Option<f32>,
    /// Stop after this many epochs with no lower validation (else training) loss, and keep the best epoch's weights.
    #[arg(long, value_name = "EPOCHS")]
    patience: Option<NonZero<usize>>,
    /// Make each update from the gradients of this many batches.
    #[arg(long, default_value = "1", value_name = "N")]
    accumulate: NonZero<usize>,
    /// Split each batch into the fewest micro-batches that keep a step within this much memory, such as 300M or 1.5G.
    #[arg(long, value_parser = size, value_name = "SIZE")]
    memory_limit: Option<usize>,
    /// Under mpirun: send gradients as f16, which halves the traffic.
    #[arg(long)]
    f16_gradients: bool,
    /// Under mpirun: let each rank follow its own gradients, and average the weights after this many steps.
    #[arg(long, value_name = "STEPS")]
    average_every: Option<NonZero<usize>>,
    /// Also report how often the right class is among the K best.
    #[arg(long, value_name = "K")]
    top_k: Option<NonZero<usize>>,
    /// Passes over the data [default: 10; 60 for the digits; up to 200 for a small table or set of sounds].
    #[arg(long, value_name = "N")]
    epochs: Option<usize>,
    /// Updates to make, in place of --epochs.
    #[arg(long, value_name = "N", conflicts_with = "epochs")]
    steps: Option<usize>,
    /// Samples in each batch [default: 64, 32 for a text, or the size above 1 that the model was exported with].
    #[arg(long, value_name = "N")]
    batch_size: Option<NonZero<usize>>,
    /// Fixes the first weights, the order of the samples and dropout.
    #[arg(long, default_value_t = 0, value_name = "N")]
    seed: u64,
    /// Take the samples in the order of the file.
    #[arg(long)]
    no_shuffle: bool,
    /// Print the loss of every Nth step, or of none for 0 [default: 0, or 1 with --json].
    #[arg(long, value_name = "N")]
    log_every: Option<usize>,
    /// Where to save the model. A .safetensors file gets the weights alone, under PyTorch's names.
    #[arg(short, long, default_value = "model.drupe", value_name = "FILE")]
    output: PathBuf,
    /// Keep a page up to date with the run's curves, its confusion matrix and some predictions, such as run.html.
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    endurance: EnduranceFlags,
    #[command(flatten)]
    weights: Weights,
    #[command(flatten)]
    compute: Compute,
}

impl Train {
    pub fn execute(self) -> Result<()> {
        if let Some(conflict) = self.optimizer.conflict().or(self.schedule.conflict()) {
            return ranks::misused(clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, format!("{conflict}\n")));
        }
        if ranks::is_first() {
            self.check_output()?;
        }
        let device = self.compute.training_device()?;
        drupe::manual_seed(self.seed);
        let file = self.model.as_deref().filter(|path| builtin_name(path).is_none());
        if file.is_some() && !self.hidden.is_empty() {
            refuse!("--hidden sizes a built-in model; a model from a file has its sizes");
        }
        let mut loaded = file.map(|path| Network::open(path, None, &device)).transpose()?;
        loaded.iter_mut().try_for_each(|network| make_changeable(&mut network.model))?;
        if self.learns_text(loaded.as_ref()) {
            return self.train_on_text(loaded, &device);
        }
        let loaded = match (loaded, file) {
            (Some(network), Some(name)) if network.model.inputs().len() > 1 => {
                return self.train_on_several(network, name, &device);
            }
            (loaded, _) => loaded,
        };
        let deep = self.model.as_deref().and_then(builtin_name).is_some_and(|name| !["mlp", "cnn"].contains(&name));
        let start = match &loaded {
            Some(network) => Start::File { network, keeps_labels: self.head != Some(Head::New) },
            None if deep && self.has_imagenet_weights()? => Start::Imagenet,
            None if deep => Start::Deep,
            None => Start::Small,
        };
        let source = self.source.read(start, self.loss, self.seed)?;
        let (splits, data_path) = (&source.splits, &self.source.data);
        let name = self.model.as_deref().unwrap_or(Path::new(match splits.train.input_shape() {
            _ if splits.clip.is_some() => "kws",
            [] | [_] => "mlp",
            _ => "cnn",
        }));
        let scale = splits.columns.as_ref().and_then(Columns::target_scale);
        let loss = self.loss_for(loaded.as_ref(), &splits.train, scale.is_some());

        let mut network = match loaded {
            Some(network) => network,
            None => {
                let outputs = loss.outputs(splits.train.targets(), &splits.classes).map_err(about(data_path))?;
                let sizes =
                    Sizes { clip: splits.clip, ..Sizes::new(splits.train.input_shape(), outputs, &self.hidden) };
                Network::open(name, Some(sizes), &device)?
            }
        };
        let in_folders = splits.preprocess.is_some() || splits.clip.is_some();
        let targets = Targets { data: &splits.train, loss, classes: &splits.classes, in_folders };
        let batch_size = self.adapt(&mut network, name, &targets)?;
        // Pictures have been given the model's scaling already, and tables bring their own.
        let prepared_already = splits.preprocess.is_some() || splits.columns.is_some();
        let stored = network.scaling().map_err(about(name))?.filter(|_| !prepared_already);
        let scaling = stored.or_else(|| splits.train.scaling().cloned());
        let prepare = |data, path| prepared(data, &network, loss, scaling.as_ref(), batch_size).map_err(about(path));
        let data = prepare(&splits.train, data_path)?;
        let validation = splits.validation.as_ref().map(|data| prepare(data, self.source.judged_path())).transpose()?;

        let epochs = match splits.columns.is_some() || splits.clip.is_some() {
            true => (TABLE_STEPS / data.len().div_ceil(batch_size)).clamp(EPOCHS, MAX_TABLE_EPOCHS),
            false if is_digits(data_path) => DIGITS_EPOCHS,
            false => EPOCHS,
        };
        let lesson = Lesson::new(name, &network, &data, validation.as_ref(), loss, batch_size);
        let lesson = Lesson { epochs, classes: splits.classes.clone(), scale: scale.unwrap_or(lesson.scale), ..lesson };
        lesson.announce(&parameter_count(&network.model), &device);
        self.fit(network.trainable()?.0, &lesson, &device)?;

        let metadata = network.model.metadata_mut();
        match scaling {
            Some(scaling) => metadata.set_text(SCALING, scaling.to_string()),
            None => metadata.remove(SCALING),
        }
        source.describe(metadata);
        self.finish(&mut network, loss, &device)
    }

    fn loss_for(&self, loaded: Option<&Network>, data: &Dataset, quantities: bool) -> Loss {
        let stored = loaded.and_then(Loss::stored);
        // These say what the model's outputs mean, which the targets cannot.
        let kept = stored.filter(|loss| loss.is_binary() || *loss == Loss::Nll);
        let suited = || if quantities { Loss::Mse } else { Loss::suited_to(data.targets()) };
        let loss = self.loss.or(kept).unwrap_or_else(suited);
        let logits = loaded.is_none() || matches!(stored, Some(Loss::CrossEntropy | Loss::BceWithLogits));
        if logits { loss.on_logits() } else { loss }
    }

    fn check_output(&self) -> Result<()> {
        let foreign = ["pt2", "onnx", "pt", "pth", "npz", "npy", "gz"];
        if let Some(extension) = foreign.iter().find(|extension| has_extension(&self.output, extension)) {
            refuse!("a model cannot be saved as .{extension}; give -o a .drupe or .safetensors file");
        }
        let checkpoint = self.endurance.checkpoint(&self.output);
        let paths: Vec<&PathBuf> = [&self.output, &checkpoint].into_iter().chain(&self.report).collect();
        if let Some(at) =
            (1..paths.len()).find(|&at| paths[..at].iter().any(|path| resolved(path) == resolved(paths[at])))
        {
            refuse!("-o, --checkpoint and --report each need a file of their own, and two are {}", paths[at].display());
        }
        if let Some(path) =
            self.report.as_ref().filter(|path| !has_extension(path, "html") && !has_extension(path, "htm"))
        {
            refuse!("--report writes a web page; end the name of {} in .html", path.display());
        }
        [&self.output].into_iter().chain(&self.report).try_for_each(|path| check_writable(path))?;
        self.endurance.check(&self.output)
    }

    /// Saves the trained model, with the name of its loss.
    fn finish(&self, network: &mut Network, loss: Loss, device: &Device) -> Result<()> {
        report_fallbacks(device);
        network.model.metadata_mut().set_text(LOSS, spelling(loss));
        let (json, path) = (self.compute.json, &self.output);
        if !ranks::is_first() {
            return Ok(());
        }
        network.model.save(path)?;
        let mut object = json!({"event": "saved", "path": path.to_string_lossy()});
        if has_extension(path, "safetensors") {
            return console::report(json, object, format!("saved the weights to {}", path.display()));
        }
        // The program as it was called, since `drupe` may not be on the PATH.
        let program = std::env::args_os().next().unwrap_or_else(|| "drupe".into());
        let input = match network.model.metadata().text(VOCABULARY) {
            Some(_) => "--prompt ''".to_owned(),
            None => shell_word(self.source.judged_path()),
        };
        let command = format!("{} run {} {input}", shell_word(program), shell_word(path));
        object["command"] = command.as_str().into();
        console::report(json, object, format!("saved {}; run it with:\n  {command}", path.display()))
    }
}

/// The data in the shapes and types that the model and the loss take. Whatever does not fit is found here, before the
/// first step.
fn prepared(data: &Dataset, network: &Network, loss: Loss, scaling: Option<&Scaling>, batch: usize) -> Result<Dataset> {
    let port = network.trainable()?.1;
    let shape = conformed(&[&[data.len()], data.input_shape()].concat(), port, data.scaling().is_some());
    let sample = if shape[0] == data.len() { &shape[1..] } else { data.input_shape() };
    let scaling = port.dtype().is_float().then(|| scaling.cloned().unwrap_or(Scaling::new(1.0)));
    let mut data = data.clone().scaled(None)?.reshape(sample)?.scaled(scaling)?;
    // Unscaled bytes would come as floats.
    if !port.dtype().is_float() && matches!(data.select(&[0])?.dtype(), DType::U8 | DType::Bool) {
        let (bytes, sample) = (data.clone(), sample.to_vec());
        let widened = move |row| bytes.select(&[row])?.select(&[0], DType::I64).reshape(&sample);
        data = Dataset::from_fn(data.targets().clone(), widened)?;
    }

    check_fills(network, data.len(), batch)?;
    let mut output = Vec::new();
    for position in [(data.len() - 1) / batch, 0] {
        for first in data.batches(batch).starting_at(position).try_iter().take(1) {
            let x = first?.0;
            output = drupe::no_grad(|| network.model.try_forward(&[&x]))?[0].shape().to_vec();
            if output.first() != x.shape().first() {
                refuse!("inputs of shape {:?} give an output of {output:?}, not one row for each sample", x.shape());
            }
        }
    }
    let targets = loss.targets(&data, &output[1..])?;
    data.with_targets(targets)
}

/// Refuses a short last batch for a model whose batch size could not be freed.
fn check_fills(network: &Network, samples: usize, batch: usize) -> Result<()> {
    if network.fixed_batch() == Some(batch) && !samples.is_multiple_of(batch) {
        refuse!(
            "the model takes only batches of {batch}, which {samples} samples do not fill; export it with a free batch \
             size (dynamic_shapes)"
        );
    }
    Ok(())
}
