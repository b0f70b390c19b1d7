//! Recordings that are held whole.

use std::fmt;
use std::fs::File;
use std::path::Path;

use super::pcm::{Pcm, RATES};
use super::resampler::Resampler;
use crate::error::{bail, error};
use crate::{Error, Result};

/// In a recording that is held whole: an hour and a half at 48 kHz.
pub(super) const MAX_SAMPLES: usize = 1 << 28;
const PIECE: usize = 1 << 16;

/// A recording in one channel, with samples from -1 to 1.
#[derive(Clone, PartialEq)]
pub struct Sound {
    samples: Vec<f32>,
    sample_rate: u32,
}

impl Sound {
    /// The rate must be from 1 to 768 kHz.
    pub fn new(samples: Vec<f32>, sample_rate: u32) -> Result<Self> {
        Ok(Self { samples, sample_rate: checked_rate(sample_rate)? })
    }

    /// Reads a WAV file of up to 2^28 samples, and mixes its channels.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let file = File::open(path).map_err(|cause| Error::io("read", path, &cause))?;
        Pcm::new(file, None).and_then(Self::read).map_err(|fault| fault.within(path.display()))
    }

    /// Reads a stream to its end.
    pub fn read(mut pcm: Pcm) -> Result<Self> {
        let mut samples = Vec::new();
        loop {
            let piece = pcm.read(PIECE)?;
            check_length(samples.len() + piece.len())?;
            samples.extend(&piece);
            if samples.is_empty() {
                bail!(Format, "it has no samples; record it again");
            } else if piece.len() < PIECE {
                return Self::new(samples, pcm.sample_rate());
            }
        }
    }

    /// In order of time.
    pub fn samples(&self) -> &[f32] {
        &self.samples
    }

    /// In hertz.
    pub fn sample_rate(&self) -> u32 {
        self.sample_rate
    }

    /// Its length.
    pub fn seconds(&self) -> f64 {
        self.samples.len() as f64 / f64::from(self.sample_rate)
    }

    /// The same sound at another rate, as torchaudio's `resample` gives it.
    pub fn resample(&self, sample_rate: u32) -> Result<Self> {
        check_length((self.seconds() * f64::from(checked_rate(sample_rate)?)) as usize)?;
        Self::new(Resampler::new(self.sample_rate, sample_rate).push(&self.samples, true), sample_rate)
    }
}

impl fmt::Debug for Sound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.2} s of sound at {} Hz", self.seconds(), self.sample_rate)
    }
}

pub(super) fn checked_rate(sample_rate: u32) -> Result<u32> {
    let refusal = || error!(Input, "a sample rate of {sample_rate} Hz is outside the limits of {RATES:?}");
    RATES.contains(&sample_rate).then_some(sample_rate).ok_or_else(refusal)
}

fn check_length(samples: usize) -> Result<()> {
    if samples > MAX_SAMPLES {
        bail!(Unsupported, "the sound has over {MAX_SAMPLES} samples; cut it up, or read it as a stream");
    }
    Ok(())
}
