//! Running a training step as one plan, or as micro-batches whose gradients add up to the same step.

use std::collections::HashMap;

use super::checkpoint::Snapshot;
use super::memory::{Footprint, Split, split};
use super::task::{Sum, Update};
use crate::backend::{Phase, StepInfo};
use crate::data::Array;
use crate::optim::Optimizer;
use crate::tensor::{Replay, checked};
use crate::{ErrorKind, Result, Tensor, no_grad};

/// From a batch to its mean loss, and a vector of means to report that starts with the loss.
type Measure<'a> = dyn Fn(&[Tensor]) -> Result<(Tensor, Tensor)> + 'a;
/// From a batch to its mean loss alone.
type Loss<'a> = dyn Fn(&[Tensor]) -> Result<Tensor> + 'a;

/// What a step does.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub measure: &'a Measure<'a>,
    pub update: &'a Update<'a>,
}

impl Job<'_> {
    fn whole(self, batch: &[Tensor]) -> Result<Vec<Tensor>> {
        checked(|| {
            let (loss, all) = (self.measure)(batch)?;
            self.update.backward(&loss);
            self.update.apply();
            Ok(vec![all])
        })?
    }

    /// The last argument is the share that these samples have in the step.
    fn gather(self, arguments: &[Tensor], sums: &[Sum], saves_memory: bool) -> Result<Vec<Tensor>> {
        let (batch, share) = arguments.split_at(arguments.len() - 1);
        checked(|| {
            let (loss, all) = (self.measure)(batch)?;
            self.update.add_gradients(&(loss * &share[0]), sums);
            if saves_memory {
                self.update.keep_unpacked(sums);
            }
            Ok(vec![all])
        })?
    }

    fn apply(self, sums: &[Sum]) -> Result<Vec<Tensor>> {
        checked(|| self.update.apply_sums(sums)).map(|()| Vec::new())
    }
}

/// The plans of a training run. All the tensors of a batch have the samples on their first axis.
#[derive(Default)]
pub struct Stepper {
    limit: Option<usize>,
    /// Whether gradients go to the sums. Once they have, they always do.
    gathers: bool,
    sums: Vec<Sum>,
    /// By the number of samples.
    splits: HashMap<usize, Split>,
    /// Whether the plans that are held learn, and the number of samples that they are for.
    held: Option<(bool, usize)>,
    /// Whether memory has run short, so that only those plans are held.
    is_tight: bool,
    /// The largest micro-batch before a checkpoint.
    earlier_part: Option<usize>,
    /// For a batch, or a part of one.
    batch: Replay,
    /// The kernels of a part of the full size, which the last may lack.
    first_part: Vec<StepInfo>,
    evaluate: Replay,
    apply: Replay,
}

impl Stepper {
    /// `limit` is in bytes. With `accumulates`, a step may have several batches.
    pub fn new(limit: Option<usize>, accumulates: bool) -> Self {
        Self { limit, gathers: accumulates, ..Self::default() }
    }

    /// One that splits batches of `samples` in this way.
    pub fn following(samples: usize, split: Split) -> Self {
        Self { splits: [(samples, split)].into(), ..Self::new(Some(split.bytes), true) }
    }

    /// How a step of `optimizer` on `loss` keeps within the limit, if there is one. Nothing is run.
    pub fn split_plain(&mut self, optimizer: &dyn Optimizer, loss: &Loss, batch: &[Tensor]) -> Result<Option<Split>> {
        Self::plain(optimizer, loss, |job| self.split(job, batch))
    }

    /// Makes a step of `optimizer` on `loss`, and returns the loss.
    pub fn step_plain(&mut self, optimizer: &dyn Optimizer, loss: &Loss, batch: &[Tensor]) -> Result<f32> {
        Self::plain(optimizer, loss, |job| {
            let means = self.learn(job, batch, 1.0)?;
            self.finish(job).map(|()| means[0])
        })
    }

    fn plain<T>(optimizer: &dyn Optimizer, loss: &Loss, body: impl FnOnce(Job) -> T) -> T {
        let update = Update::plain(optimizer);
        body(Job { update: &update, measure: &|batch| loss(batch).map(|loss| (loss.clone(), loss.detach())) })
    }

    /// The kernels of a step on the last batch: those of each micro-batch, and of the update.
    pub fn steps(&self) -> Vec<StepInfo> {
        let split = self.held.and_then(|(_, samples)| self.splits.get(&samples));
        let full = (1..split.map_or(1, |split| split.parts)).flat_map(|_| self.first_part.iter().cloned());
        full.chain(self.batch.steps(Phase::Run)).chain(self.apply.steps(Phase::Run)).collect()
    }

    /// How a batch of this size keeps within the limit, if there is one. Nothing is run.
    fn split(&mut self, job: Job, batch: &[Tensor]) -> Result<Option<Split>> {
        if self.sums.is_empty() {
            self.sums = job.update.zeroed_sums();
        }
        let (Some(limit), samples) = (self.limit, samples(batch)) else { return Ok(None) };
        if let Some(&known) = self.splits.get(&samples) {
            return Ok(Some(known));
        }
        let (sums, gathers) = (&self.sums, self.gathers);
        let part = |rows: usize| {
            let resized =
                |x: &Tensor| Tensor::zeros(&[&[rows], x.shape().get(1..).unwrap_or(&[])].concat()).to_dtype(x.dtype());
            let arguments: Vec<Tensor> = batch.iter().map(resized).chain([Tensor::zeros(&[])]).collect();
            let gather = Footprint::of(&arguments, |arguments| job.gather(arguments, sums, true))?;
            Ok(gather.with_update(Footprint::of(&[], |_| job.apply(sums))?))
        };
        let whole = if gathers { part(samples)? } else { Footprint::of(batch, |batch| job.whole(batch))? };
        let split = split(samples, limit, whole.total(), part)?;
        if split.parts > 1 && !std::mem::replace(&mut self.gathers, true) {
            self.splits.clear();
            self.held = None;
        }
        self.splits.insert(samples, split);
        Ok(Some(split))
    }

    /// Learns from a batch that has this `share` in its step, and returns its means.
    pub(super) fn learn(&mut self, job: Job, batch: &[Tensor], share: f32) -> Result<Vec<f32>> {
        let (split, samples) = (self.split(job, batch)?, samples(batch));
        self.hold(true, samples);
        job.update.set_weight(if self.gathers { 1.0 } else { share });
        if !self.gathers {
            return self
                .making_room(|this| this.batch.run(&Vec::from_iter(batch), |batch| job.whole(batch))?[0].to_vec());
        }
        let mut gather = |part: &[Tensor], share: f32| {
            let share = Tensor::from_vec(vec![share], &[]);
            let arguments: Vec<&Tensor> = part.iter().chain([&share]).collect();
            let means =
                self.batch.run(&arguments, |arguments| job.gather(arguments, &self.sums, self.limit.is_some()))?[0]
                    .to_vec::<f32>();
            if self.first_part.is_empty() {
                self.first_part = self.batch.steps(Phase::Run);
            }
            means
        };
        let Some(Split { size, parts: 2.., .. }) = split else { return gather(batch, share) };
        let arrays = batch.iter().map(Array::from_tensor).collect::<Result<Vec<_>>>()?;
        let mut means = Vec::new();
        for rows in Vec::from_iter(0..samples).chunks(size) {
            let part: Vec<Tensor> =
                arrays.iter().map(|array| array.select(rows, array.dtype()).into_tensor()).collect();
            let weight = rows.len() as f32 / samples as f32;
            let values = gather(&part, share * weight)?;
            means.resize(values.len(), 0.0);
            means.iter_mut().zip(values).for_each(|(mean, value)| *mean += weight * value);
        }
        Ok(means)
    }

    /// Ends a step.
    pub(super) fn finish(&mut self, job: Job) -> Result<()> {
        if self.gathers {
            self.apply.run(&[], |_| job.apply(&self.sums))?;
        }
        Ok(())
    }

    /// A batch's means, with no gradients.
    pub(super) fn evaluate(&mut self, job: Job, batch: &[Tensor]) -> Result<Vec<f32>> {
        self.hold(false, samples(batch));
        let body = |batch: &[Tensor]| Ok(vec![checked(|| no_grad(|| (job.measure)(batch)))??.1]);
        self.making_room(|this| this.evaluate.run(&Vec::from_iter(batch), body)?[0].to_vec())
    }

    /// If there is no memory for the plan that `run` makes, tries again without the others.
    fn making_room<T>(&mut self, run: impl Fn(&mut Self) -> Result<T>) -> Result<T> {
        let holds_any = self.batch.latest().is_some() || self.evaluate.latest().is_some();
        match run(self) {
            Err(error) if error.kind() == ErrorKind::Memory && holds_any => {
                (self.batch, self.evaluate, self.is_tight) = (Replay::default(), Replay::default(), true);
                run(self)
            }
            outcome => outcome,
        }
    }

    /// What decides the order in which later steps add their numbers.
    pub(super) fn save(&self, snapshot: &mut Snapshot) {
        snapshot.put("micro_batch", [self.largest_part().unwrap_or(0) as f64]);
    }

    pub(super) fn restore(&mut self, snapshot: &Snapshot) -> Result<()> {
        let [size] = snapshot.get("micro_batch")?;
        self.earlier_part = Some(size as usize).filter(|&size| size > 0 && self.limit.is_some());
        self.gathers |= self.earlier_part.is_some();
        Ok(())
    }

    /// The most samples that have been in memory at once, if any batch has been split.
    pub(super) fn largest_part(&self) -> Option<usize> {
        self.splits.values().filter(|split| split.parts > 1).map(|split| split.size).max().or(self.earlier_part)
    }

    /// Each plan has an arena of its own, so under a limit those for other work have to go.
    fn hold(&mut self, learns: bool, samples: usize) {
        if (self.limit.is_some() || self.is_tight) && self.held.replace((learns, samples)) != Some((learns, samples)) {
            (self.batch, self.first_part, self.evaluate) = Default::default();
        }
    }
}

fn samples(batch: &[Tensor]) -> usize {
    batch.first().and_then(|x| x.shape().first().copied()).unwrap_or(1)
}
