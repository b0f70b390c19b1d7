//! The training itself, once the model and the data are ready.

use std::cell::{Cell, RefCell};
use std::num::NonZero;
use std::path::Path;

use drupe::data::Dataset;
use drupe::internal::ranks::agree;
use drupe::nn::Forward;
use drupe::{DType, Device, Result, Tensor, train};
use serde_json::json;

use super::endurance::with_advice;
use super::progress::Progress;
use super::report::Report;
use super::task::{Loss, classes_second};
use super::{EPOCHS, Train};
use crate::compute::spelling;
use crate::files::fingerprint;
use crate::network::{Network, builtin_name};
use crate::{console, ranks};

/// What a run learns from, and how it is measured.
pub(super) struct Lesson<'a> {
    /// The model's, as it was given.
    pub name: &'a Path,
    pub takes_any_batch: bool,
    pub data: &'a Dataset,
    pub validation: Option<&'a Dataset>,
    pub loss: Loss,
    pub batch_size: usize,
    /// Unless the flags give a length.
    pub epochs: usize,
    /// Their names, if they have any.
    pub classes: Vec<String>,
    /// What 0 in the targets stands for and what 1 adds, if they are standardised quantities.
    pub scale: (f64, f64),
}

impl<'a> Lesson<'a> {
    pub fn new(
        name: &'a Path,
        network: &Network,
        data: &'a Dataset,
        validation: Option<&'a Dataset>,
        loss: Loss,
        batch_size: usize,
    ) -> Self {
        let takes_any_batch = network.fixed_batch().is_none();
        let (epochs, classes, scale) = (EPOCHS, Vec::new(), (0.0, 1.0));
        Self { name, takes_any_batch, data, validation, loss, batch_size, epochs, classes, scale }
    }

    pub fn announce(&self, parameters: &str, device: &Device) {
        console::note(format!(
            "training {} ({parameters} parameters) with {} on {} samples, {} held out; device: {}{}",
            self.name.display(),
            spelling(self.loss),
            self.data.len(),
            self.validation.map_or(0, Dataset::len),
            device.name(),
            ranks::cluster().map(|cluster| format!("; {} ranks", cluster.size())).unwrap_or_default()
        ));
    }
}

impl Train {
    /// Trains as the flags say, and reports the progress.
    pub(super) fn fit(&self, model: &dyn Forward, lesson: &Lesson, device: &Device) -> Result<()> {
        let &Lesson { data, loss, batch_size, scale: (_, unit), .. } = lesson;
        if (self.label_smoothing > 0.0 && loss != Loss::CrossEntropy) || (self.top_k.is_some() && !loss.is_multiclass())
        {
            refuse!("--label-smoothing and --top-k are for cross-entropy, and the loss is {}", spelling(loss));
        }
        let per_epoch = data.len().div_ceil(batch_size).div_ceil(self.accumulate.get());
        let total = self.steps.unwrap_or(self.epochs.unwrap_or(lesson.epochs).saturating_mul(per_epoch));
        let optimizer = self.optimizer.build(model.parameters().into_iter().filter(Tensor::requires_grad).collect());
        if let Some(cluster) = ranks::cluster() {
            agree(cluster, &[("optimizer's settings".into(), format!("{:?}", self.optimizer))])?;
        }
        let progress = Progress::new(self.compute.json, self.log_every.unwrap_or(self.compute.json.into()));
        let report = self.report.as_ref().filter(|_| ranks::is_first());
        let report = RefCell::new(report.map(|path| Report::new(path, model, lesson, device.name())));
        let origin = [builtin_name(lesson.name).map_or_else(|| fingerprint(lesson.name), Into::into)].into_iter();
        let mut thermostat = self.endurance.thermostat();
        let has_begun = Cell::new(false);
        let mut fit = train::fit(model, &*optimizer, data)
            .loss(|output, target| loss.of(output, target, self.label_smoothing as f32))
            .steps(total)
            .batch_size(batch_size)
            .accumulate(self.accumulate.get())
            .f16_gradients(self.f16_gradients)
            .autocast(self.compute.is_half())
            .shuffle((!self.no_shuffle).then_some(self.seed))
            .fingerprint("model", origin.chain(self.weights.path().map(fingerprint)).collect::<Vec<_>>().join(" "))
            .fingerprint("optimizer", self.optimizer.name())
            .fingerprint("loss", spelling(loss))
            .fingerprint("set of classes", format!("{:08x}", crc32fast::hash(lesson.classes.join("\n").as_bytes())))
            .on_resume(|resumed| {
                has_begun.set(true);
                report.borrow_mut().iter_mut().for_each(|report| report.resume(resumed));
                console::note(format!("resuming after step {} of {}", resumed.step, resumed.total));
            })
            .on_step(|step| {
                has_begun.set(true);
                let control = progress.step(step);
                report.borrow_mut().iter_mut().for_each(|report| report.step(step));
                thermostat.wait(|note| progress.note(note));
                control
            })
            .on_epoch(|epoch| {
                report.borrow_mut().iter_mut().for_each(|report| report.epoch(epoch));
                progress.epoch(epoch)
            });
        fit = ranks::cluster().into_iter().fold(fit, train::Fit::cluster);
        fit = self.average_every.map(NonZero::get).into_iter().fold(fit, train::Fit::average_every);
        fit = self.endurance.apply(fit, &self.output);
        fit = self.schedule.apply(fit, &*optimizer, total, per_epoch);
        fit = lesson.validation.into_iter().fold(fit, train::Fit::validate);
        fit = self.memory_limit.into_iter().fold(fit, train::Fit::memory_limit);
        fit = self.clip_norm.into_iter().fold(fit, train::Fit::clip_norm);
        fit = self.clip_value.into_iter().fold(fit, train::Fit::clip_value);
        fit = self.patience.map(NonZero::get).into_iter().fold(fit, train::Fit::patience);
        fit = match loss {
            Loss::CrossEntropy | Loss::Nll => {
                fit.metric("accuracy", |y, target| train::accuracy(&classes_second(y, target), target))
            }
            Loss::Bce => fit.metric("accuracy", |y, target| train::binary_accuracy(&(y - 0.5), target)),
            Loss::BceWithLogits => fit.metric("accuracy", train::binary_accuracy),
            Loss::Mse | Loss::L1 | Loss::SmoothL1 => fit.metric("mae", move |y, target| {
                train::mean_absolute_error(y, &target.to_dtype(DType::F32)) * unit as f32
            }),
        };
        if let Some(k) = self.top_k {
            let name = format!("top{k}_accuracy");
            fit =
                fit.metric(&name, move |y, target| train::top_k_accuracy(&classes_second(y, target), target, k.get()));
        }
        let epochs = fit.run().map_err(|fault| if has_begun.get() { with_advice(fault) } else { fault });
        drop(progress);
        report.into_inner().iter_mut().for_each(|report| report.finish(&epochs));
        match epochs?.iter().rfind(|epoch| epoch.best).filter(|_| self.patience.is_some()) {
            Some(best) => {
                let text = format!("kept the weights of epoch {}, which had the lowest loss", best.number);
                console::report(self.compute.json, json!({"event": "best", "epoch": best.number}), text)
            }
            None => Ok(()),
        }
    }
}
