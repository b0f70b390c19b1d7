//! What the ranks of one training run do together, besides summing gradients.

use std::fmt::Write;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::cluster::{Link, Parcel};
use super::fit::Settings;
use super::{Cluster, Scores};
use crate::compile::Usage;
use crate::data::{Array, Dataset, Share, npy};
use crate::error::bail;
use crate::optim::Group;
use crate::tensor::{Origin, capture, checked, rng_state, set_rng_state};
use crate::{DType, Error, Result, Tensor, no_grad};

/// How many samples, spread over a data set, the ranks compare.
const COMPARED_SAMPLES: usize = 16;
const ROWS_AT_ONCE: usize = 32;

pub struct Team {
    pub link: Arc<Link>,
    /// What the forward pass updates, such as BatchNorm's running means.
    statistics: Vec<Tensor>,
    averaging: Option<Averaging>,
}

/// Ranks that each follow their own gradients, and now and then take the mean of what they have changed.
struct Averaging {
    every: usize,
    parameters: Vec<Tensor>,
    /// All their elements at the last meeting.
    base: Vec<f32>,
    parcel: Parcel,
    is_stale: bool,
}

impl Team {
    /// Checks that all ranks have `facts`, the data and the model in common, and gives them rank 0's weights.
    pub fn form(cluster: &Cluster, settings: &Settings, mut facts: Vec<(String, String)>) -> Result<Option<Self>> {
        let Some(link) = cluster.link().cloned() else { return Ok(None) };
        let Settings { task, update, data, .. } = settings;
        let held_out = settings.validation.map(describe).transpose()?.unwrap_or_else(|| "none".into());
        facts.extend([("samples".into(), describe(data)?), ("validation set".into(), held_out)]);
        cluster.agree(&facts)?;

        // Tracing also sizes any layer that waits for its first input.
        task.model.train();
        let rows = settings.batch_size.min(data.len()).div_ceil(link.size).max(2);
        let Some((x, y)) = data.batches(rows).try_iter().next().transpose()? else { return Ok(None) };
        let traced = capture(&[&x, &y], |batch| checked(|| vec![task.measure(&batch[0], &batch[1]).1]))?;
        let (state, trained) = (task.model.state_dict(), update.optimizer.groups().iter().flat_map(Group::parameters));
        let trained: Vec<Tensor> = trained.filter(|one| one.is_filled() && one.requires_grad()).cloned().collect();
        let mut outline = String::new();
        for node in &traced.graph.nodes[traced.origins.len()..] {
            _ = write!(outline, "{:?}{:?}", node.op, node.shape);
        }
        for (name, tensor) in state.iter().filter(|(_, tensor)| tensor.is_filled()) {
            _ = write!(outline, "{name}{:?}{}{}", tensor.shape(), tensor.dtype(), tensor.requires_grad());
        }
        let count: usize = trained.iter().map(Tensor::numel).sum();
        let outline =
            format!("one with {count} trained parameters and outline {:08x}", crc32fast::hash(outline.as_bytes()));
        cluster.agree(&[("model".into(), outline)])?;

        let is_updated = |tensor: &Tensor| {
            let is_it = |origin: &Origin| matches!(origin, Origin::Tensor { tensor: other, usage: Usage::Updated(_) } if other.id() == tensor.id());
            tensor.is_filled() && tensor.dtype().is_float() && traced.origins.iter().any(is_it)
        };
        let statistics = task.model.named_buffers().into_iter().map(|(_, tensor)| tensor).filter(is_updated).collect();
        let averaging = settings.average_every.map(|every| {
            let mut parcel = Parcel::default();
            parcel.is_half = settings.f16_gradients;
            Averaging { every, parameters: trained.clone(), base: Vec::new(), parcel, is_stale: false }
        });
        let team = Self { link, statistics, averaging };
        let last = Share { rank: team.link.size - 1, ..team.share(settings.batch_size) };
        if team.averaging.is_some() && !last.rows(settings.batch_size.min(data.len())).1 {
            bail!(Input, "to average, each of the {} ranks needs samples of its own; raise the batch size", last.ranks);
        }
        let mut shared: Vec<Tensor> = state.into_iter().map(|(_, tensor)| tensor).collect();
        let others: Vec<_> = trained.into_iter().filter(|one| shared.iter().all(|own| own.id() != one.id())).collect();
        shared.extend(others);
        shared.extend(update.optimizer.state_dict().into_iter().map(|(_, tensor)| tensor));
        shared.retain(Tensor::is_filled);
        team.broadcast(&shared)?;
        Ok(Some(team))
    }

    /// Sets out from the weights that all ranks now have, each with random numbers of its own.
    pub fn set_out(&mut self) -> Result<()> {
        let state = self.link.broadcast(rng_state().to_le_bytes().into())?;
        set_rng_state(bytemuck::pod_read_unaligned::<u64>(&state).wrapping_add((self.link.rank as u64) << 48));
        if let Some(averaging) = &mut self.averaging {
            averaging.base = elements(&averaging.parameters)?;
        }
        Ok(())
    }

    pub fn share(&self, batch_size: usize) -> Share {
        Share {
            rank: self.link.rank,
            ranks: self.link.size,
            batch_size,
            least: if self.statistics.is_empty() { 1 } else { 2 },
        }
    }

    /// Gives each rank the values of rank 0. A tensor that is right already keeps its memory, which may be a mapped file.
    fn broadcast(&self, tensors: &[Tensor]) -> Result<()> {
        let bytes = |tensor: &Tensor| Array::from_tensor(tensor).map(|array| npy::to_bytes(&array));
        let own = tensors.iter().map(|tensor| Ok(crc32fast::hash(&bytes(tensor)?).to_le_bytes()));
        let own: Vec<[u8; 4]> = own.collect::<Result<_>>()?;
        let first = self.link.broadcast(own.concat())?;
        let differs: Vec<bool> = own.iter().zip(first.chunks(4)).map(|(own, first)| own != first).collect();
        let mut votes: Vec<f64> = differs.iter().copied().map(f64::from).collect();
        self.link.total(&mut votes)?;
        for ((tensor, differs), _) in tensors.iter().zip(differs).zip(votes).filter(|&(_, votes)| votes > 0.0) {
            let given = self.link.broadcast(if self.link.rank == 0 { bytes(tensor)? } else { Vec::new() })?;
            if differs {
                let given = npy::read(&mut &given[..])?.into_tensor();
                no_grad(|| tensor.assign(&given));
            }
        }
        Ok(())
    }

    /// Rank 0's file, if it has one, and a path to it on this rank.
    pub fn share_file(&self, path: &Path) -> Result<Option<(File, PathBuf)>> {
        let bytes = match (self.link.rank == 0).then(|| std::fs::read(path)) {
            Some(Err(cause)) if cause.kind() != std::io::ErrorKind::NotFound => {
                return Err(Error::io("read", path, &cause));
            }
            Some(Ok(bytes)) => bytes,
            _ => Vec::new(),
        };
        self.link.broadcast_file(bytes)
    }

    /// The scores of all ranks' samples.
    pub fn pool(&self, scores: &mut Scores) -> Result<()> {
        let samples = scores.samples as f64;
        let mut sums: Vec<f64> = scores.means().map(|mean| mean * samples).chain([samples]).collect();
        self.link.total(&mut sums)?;
        let samples = sums.pop().unwrap_or_default();
        scores.means_mut().zip(sums).for_each(|(mean, sum)| *mean = sum / samples);
        scores.samples = samples as usize;
        Ok(())
    }

    /// Whether any rank says yes.
    pub fn any(&self, own: bool) -> Result<bool> {
        let mut votes = [own.into()];
        self.link.total(&mut votes).map(|()| votes[0] > 0.0)
    }

    /// Averages the weights, if this is a step to do so.
    pub fn after_step(&mut self, step: usize) -> Result<()> {
        let Some(averaging) = &mut self.averaging else { return Ok(()) };
        averaging.is_stale = true;
        if step.is_multiple_of(averaging.every) { averaging.meet(&self.link) } else { Ok(()) }
    }

    /// Leaves all ranks with one model.
    pub fn converge(&mut self) -> Result<()> {
        self.averaging.iter_mut().filter(|one| one.is_stale).try_for_each(|averaging| averaging.meet(&self.link))?;
        if self.statistics.is_empty() {
            return Ok(());
        }
        let mut parcel = Parcel::default();
        parcel.values = elements(&self.statistics)?;
        set_elements(&self.statistics, &mean(&self.link, parcel)?.values);
        Ok(())
    }
}

impl Averaging {
    /// Changes are what travels, since f16 would round the weights themselves too coarsely.
    fn meet(&mut self, link: &Link) -> Result<()> {
        let mut parcel = std::mem::take(&mut self.parcel);
        parcel.values = elements(&self.parameters)?;
        parcel.values.iter_mut().zip(&self.base).for_each(|(value, base)| *value -= base);
        self.parcel = mean(link, parcel)?;
        self.base.iter_mut().zip(&self.parcel.values).for_each(|(base, change)| *base += change);
        set_elements(&self.parameters, &self.base);
        self.is_stale = false;
        Ok(())
    }
}

fn mean(link: &Link, parcel: Parcel) -> Result<Parcel> {
    link.start_sum(parcel);
    let mut parcel = link.finish_sum()?;
    parcel.values.iter_mut().for_each(|sum| *sum /= link.size as f32);
    Ok(parcel)
}

fn elements(tensors: &[Tensor]) -> Result<Vec<f32>> {
    let mut all = Vec::new();
    for tensor in tensors {
        all.extend(tensor.to_dtype(DType::F32).to_vec::<f32>()?);
    }
    Ok(all)
}

fn set_elements(tensors: &[Tensor], mut all: &[f32]) {
    for tensor in tensors {
        let own = all.split_off(..tensor.numel()).unwrap_or_default();
        no_grad(|| tensor.assign(&Tensor::from_vec(own.to_vec(), tensor.shape())));
    }
}

/// The size of a data set, with a checksum of its targets, inputs and files. Of inputs that are made on demand, only a
/// few are made, and only those that come out the same twice count.
fn describe(data: &Dataset) -> Result<String> {
    let mut checksum = crc32fast::Hasher::new();
    let mut add = |values: Vec<f32>| checksum.update(bytemuck::cast_slice(&values));
    let rows: Vec<usize> = (0..data.len()).collect();
    for rows in rows.chunks(ROWS_AT_ONCE) {
        add(data.targets().select(rows, DType::F32).to_vec());
        if data.is_stored() {
            add(data.select(rows)?.to_vec());
        }
    }
    if !data.is_stored() {
        for &row in rows.iter().step_by(data.len().div_ceil(COMPARED_SAMPLES).max(1)) {
            let input = data.select(&[row])?;
            if input == data.select(&[row])? {
                add(input.to_vec());
            }
        }
    }
    for path in data.files.iter() {
        checksum.update(&std::fs::read(path).map_err(|cause| Error::io("read", path, &cause))?);
    }
    checksum.update(format!("{:?}", data.scaling()).as_bytes());
    Ok(format!("{} with checksum {:08x}", data.len(), checksum.finalize()))
}
