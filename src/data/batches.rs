//! One pass over a data set.

use super::prefetch::Prefetch;
use super::{Dataset, Share};
use crate::tensor::{GAMMA, scramble};
use crate::{Device, Result, Tensor};

/// An epoch of `(inputs, targets)` batches, from [`Dataset::batches`]. The last one may be short.
///
/// Each batch is prepared on another thread while the one before it is in use. The order depends on the seed and the
/// epoch alone, so a run can be taken up at any batch with [`starting_at`](Self::starting_at). Settings must be made
/// before the first batch is taken.
///
/// Samples that are made on demand, as a folder's pictures are, can fail. [`try_iter`](Self::try_iter) returns the
/// error; a plain loop has nowhere to return it, so it writes it to stderr and ends the epoch.
pub struct Batches {
    dataset: Dataset,
    share: Share,
    seed: Option<u64>,
    epoch: usize,
    next: usize,
    device: Option<Device>,
    ahead: Option<Prefetch<Result<(Tensor, Tensor)>>>,
}

impl Batches {
    pub(super) fn new(dataset: Dataset, size: usize) -> Self {
        Self { dataset, share: Share::whole(size), seed: None, epoch: 0, next: 0, device: None, ahead: None }
    }

    /// Prepares only one rank's rows of each batch.
    pub(crate) fn shared(self, share: Share) -> Self {
        Self { share, ahead: None, ..self }
    }

    /// Takes the samples in a random order.
    pub fn shuffle(self, seed: u64) -> Self {
        Self { seed: Some(seed), ahead: None, ..self }
    }

    /// Which epoch this is, from 0. Each is shuffled differently.
    pub fn epoch(self, epoch: usize) -> Self {
        Self { epoch, ahead: None, ..self }
    }

    /// Leaves out the batches before this one, without preparing them.
    pub fn starting_at(self, batch: usize) -> Self {
        Self { next: batch, ahead: None, ..self }
    }

    /// If `device` is a GPU, copies each batch to its memory while the one before is in use.
    pub fn upload_to(self, device: &Device) -> Self {
        Self { device: Some(device.clone()), ahead: None, ..self }
    }

    /// The same batches, each as a `Result`. An error is the last item.
    pub fn try_iter(mut self) -> impl Iterator<Item = Result<(Tensor, Tensor)>> {
        std::iter::from_fn(move || self.try_next())
    }

    fn try_next(&mut self) -> Option<Result<(Tensor, Tensor)>> {
        if self.len() == 0 {
            return None;
        }
        if self.ahead.is_none() {
            self.ahead = Some(self.start());
        }
        let batch = self.ahead.as_mut()?.next()?;
        self.next = if batch.is_ok() { self.next + 1 } else { usize::MAX };
        Some(batch)
    }

    fn start(&self) -> Prefetch<Result<(Tensor, Tensor)>> {
        let (dataset, share, device) = (self.dataset.clone(), self.share, self.device.clone());
        let size = share.batch_size;
        let mut order: Vec<usize> = (0..dataset.len()).collect();
        if let Some(seed) = self.seed {
            shuffle(&mut order, seed, self.epoch as u64);
        }
        let starts = (0..order.len()).step_by(size).skip(self.next);
        Prefetch::new(starts.map(move |start| {
            let (inputs, targets) = dataset.batch(&order[start..][share.rows(size.min(order.len() - start)).0])?;
            Ok([inputs, targets].map(|array| device.iter().fold(array.into_tensor(), Tensor::uploaded)).into())
        }))
    }
}

impl Iterator for Batches {
    type Item = (Tensor, Tensor);

    fn next(&mut self) -> Option<Self::Item> {
        self.try_next()?.inspect_err(|fault| eprintln!("drupe: the epoch ends early: {fault}")).ok()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let left = self.dataset.len().div_ceil(self.share.batch_size).saturating_sub(self.next);
        (left, Some(left))
    }
}

impl ExactSizeIterator for Batches {}

/// Fisher and Yates's shuffle. Resumed runs rely on its order, so it must never change.
pub(super) fn shuffle(order: &mut [usize], seed: u64, epoch: u64) {
    let key = split_mix(split_mix(seed, 0), epoch);
    for last in (1..order.len()).rev() {
        let chosen = (u128::from(split_mix(key, last as u64)) * (last as u128 + 1)) >> 64;
        order.swap(last, chosen as usize);
    }
}

/// The number at `position` in the SplitMix64 sequence of `seed`.
fn split_mix(seed: u64, position: u64) -> u64 {
    scramble(seed.wrapping_add(position.wrapping_add(1).wrapping_mul(GAMMA)))
}

impl std::fmt::Debug for Batches {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Batches").finish_non_exhaustive()
    }
}
