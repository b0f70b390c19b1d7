//! The stretch of a recording or a stream that a model hears.

use std::fmt;
use std::str::FromStr;

use super::resampler::Resampler;
use super::sound::{MAX_SAMPLES, checked_rate};
use super::{Array, Pcm, Sound};
use crate::error::bail;
use crate::{Error, Result};

/// The sound that a model takes: so many samples, at such a rate.
///
/// It prints as, and parses from, the text that a model's metadata holds: `rate=16000 samples=16000`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Clip {
    sample_rate: u32,
    samples: usize,
}

impl Clip {
    /// It has from 1 to 2^28 samples.
    pub fn new(sample_rate: u32, samples: usize) -> Result<Self> {
        if !(1..=MAX_SAMPLES).contains(&samples) {
            bail!(Input, "a clip has from 1 to {MAX_SAMPLES} samples, not {samples}");
        }
        Ok(Self { sample_rate: checked_rate(sample_rate)?, samples })
    }

    /// In hertz.
    pub fn sample_rate(&self) -> u32 {
        self.sample_rate
    }

    /// Its length.
    pub fn samples(&self) -> usize {
        self.samples
    }

    /// A batch of one clip, [1, samples]. A shorter sound is centred in silence, and a longer one gives its loudest
    /// stretch.
    pub fn apply(&self, sound: &Sound) -> Result<Array> {
        self.fit(sound.resample(self.sample_rate)?.samples())
    }

    fn fit(&self, all: &[f32]) -> Result<Array> {
        let (len, energy) = (self.samples, |sample: f32| f64::from(sample).powi(2));
        let (mut start, mut gain, mut best) = (0, 0.0, 0.0);
        for (at, (&leaving, &coming)) in all.iter().zip(all.iter().skip(len)).enumerate() {
            gain += energy(coming) - energy(leaving);
            if gain > best {
                (start, best) = (at + 1, gain);
            }
        }
        let (mut clip, kept) = (vec![0.0; len], len.min(all.len()));
        clip[(len - kept) / 2..][..kept].copy_from_slice(&all[start..][..kept]);
        Array::from_vec(clip, &[1, len])
    }

    /// The clips of a stream that start `hop` samples apart, each as soon as it has arrived, with the second at which
    /// it starts. The last is filled up with silence. An error is the last item.
    ///
    /// ```no_run
    /// // arecord -f S16_LE -r 16000 -d 60 | this-program
    /// use drupe::data::{Clip, Pcm};
    ///
    /// for window in Clip::new(16000, 16000)?.windows(Pcm::new(std::io::stdin(), None)?, 4000) {
    ///     let (second, clip) = window?;
    ///     println!("{second}: {clip:?}");
    /// }
    /// # Ok::<(), drupe::Error>(())
    /// ```
    pub fn windows(self, mut pcm: Pcm<'_>, hop: usize) -> impl Iterator<Item = Result<(f64, Array)>> + Send + '_ {
        // A hundredth of a second at a time adds no delay that matters.
        let (hop, piece) = (hop.max(1), pcm.sample_rate() as usize / 100);
        let mut resampler = Resampler::new(pcm.sample_rate(), self.sample_rate);
        let (mut held, mut skipped, mut start, mut has_ended) = (Vec::new(), 0usize, 0, false);
        std::iter::from_fn(move || {
            while held.len() < self.samples && !has_ended {
                let samples = pcm.read(piece);
                has_ended = samples.as_ref().map_or(true, |samples| samples.len() < piece);
                let samples = match samples {
                    Ok(samples) => resampler.push(&samples, has_ended),
                    Err(fault) => {
                        held.clear();
                        return Some(Err(fault));
                    }
                };
                held.extend(samples.iter().skip(skipped));
                skipped = skipped.saturating_sub(samples.len());
            }
            // What the clip before has covered.
            if held.len() <= if start == 0 { 0 } else { self.samples.saturating_sub(hop) } {
                return None;
            }
            let mut window = held[..held.len().min(self.samples)].to_vec();
            if start > 0 {
                window.resize(self.samples, 0.0);
            }
            let (second, clip) = (start as f64 / f64::from(self.sample_rate), self.fit(&window));
            (skipped, start) = (hop.saturating_sub(held.len()), hop.saturating_add(start));
            held.drain(..hop.min(held.len()));
            Some(clip.map(|clip| (second, clip)))
        })
    }
}

impl fmt::Display for Clip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rate={} samples={}", self.sample_rate, self.samples)
    }
}

impl FromStr for Clip {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let value = |key: &str| text.split_whitespace().find_map(|word| word.strip_prefix(key));
        match (value("rate=").map(str::parse), value("samples=").map(str::parse)) {
            (Some(Ok(sample_rate)), Some(Ok(samples))) => Self::new(sample_rate, samples),
            _ => bail!(Format, "{text:?} is not a clip such as `rate=16000 samples=16000`"),
        }
    }
}
