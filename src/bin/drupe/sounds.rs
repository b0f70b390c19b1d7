//! How a model wants its sound.

use drupe::Result;
use drupe::data::Clip;
use drupe::internal::SAMPLE_RATE;
use drupe::model::Port;

use crate::network::{CLIP, Network};

/// What is known of it before a sound is seen.
#[derive(Clone, Copy)]
pub struct Hearing {
    /// What was asked for, or else stored.
    rate: Option<u32>,
    stored: Option<Clip>,
}

impl Hearing {
    pub fn new(network: &Network, rate: Option<u32>) -> Result<Self> {
        let stored = network.clip()?;
        if let Some((asked, own)) = rate.zip(stored.map(|clip| clip.sample_rate())).filter(|(asked, own)| asked != own)
        {
            refuse!("the model takes {own} Hz, not {asked}, and sounds are resampled to that; leave --sample-rate out");
        }
        Ok(Self { rate: rate.or(stored.map(|clip| clip.sample_rate())), stored })
    }

    /// Whether anything says that the model takes sound.
    pub fn is_known(&self) -> bool {
        self.rate.is_some()
    }

    pub fn rate(&self) -> u32 {
        self.rate.unwrap_or(SAMPLE_RATE)
    }

    /// The remark to make when the rate is a guess.
    pub fn assumption(&self) -> Option<String> {
        let remark = || format!("the model stores no {CLIP}; assuming {SAMPLE_RATE} Hz (--sample-rate gives another)");
        self.rate.is_none().then(remark)
    }

    /// The clip for `port`, unless its length is free and none is stored.
    pub fn clip(&self, port: &Port) -> Result<Option<Clip>> {
        let dims = port.dims();
        let is_waveform = matches!(dims[..], [_] | [_, _] | [_, Some(1), _]) && port.dtype().is_float();
        if !is_waveform {
            refuse!(
                "sound needs a model that takes [batch, samples], and this takes {port}; export it with its front end"
            );
        }
        let samples = dims[dims.len() - 1].or(self.stored.map(|clip| clip.samples()));
        samples.map(|samples| Clip::new(self.rate(), samples)).transpose()
    }
}
