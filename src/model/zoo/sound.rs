//! Networks that take sound. Their front end is part of the model, and so of its plan and its file.

use super::{builtin, linear};
use crate::error::bail;
use crate::nn::{BatchNorm1d, Conv1d, Forward, Relu, Sequential};
use crate::tensor::MelOptions;
use crate::{Result, Tensor, module};

const BANDS: usize = 40;
/// What lies this far below a clip's peak, in nepers of power (43 dB), is taken for silence.
const DEPTH: f32 = 10.0;
/// The log of the power below which a clip is not scaled up. Speech has it at about -80 dBFS RMS.
const SILENCE: f32 = -8.0;
const WIDTHS: [usize; 4] = [48, 64, 64, 96];

/// From [batch, samples] to [batch, bands, frames], in windows of 25 ms that are 10 ms apart. The values go from -1 to
/// 1 at the clip's peak, so that its loudness does not matter, unless it is all but silent.
struct LogMel(MelOptions);
module!(LogMel {});

impl Forward for LogMel {
    fn forward(&self, x: &Tensor) -> Tensor {
        let levels = (x.mel_spectrogram(&self.0) + 1e-9).log();
        (&levels - levels.max_keepdim([1, 2]).maximum(SILENCE)).maximum(-DEPTH) * (2.0 / DEPTH) + 1.0
    }
}

/// Each channel's peak over time, so that a word may be anywhere in the clip.
struct Peak;
module!(Peak {});

impl Forward for Peak {
    fn forward(&self, x: &Tensor) -> Tensor {
        x.max(-1)
    }
}

/// [`builtin`] for clips of sound. Networks for pictures are given the spectrogram as one.
pub fn listener(name: &str, rate: u32, samples: usize, classes: usize, hidden: &[usize]) -> Result<Box<dyn Forward>> {
    let (window, hop) = (rate as usize / 40, (rate as usize / 100).max(1));
    if samples < window || super::TEXT_NAMES.contains(&name) {
        bail!(Input, "{name} cannot take clips of {samples} samples; kws takes any from 25 ms up");
    }
    let mel = MelOptions::new(rate).n_fft(window).hop_length(hop).n_mels(BANDS).f_min(20.0);
    let mut net = Sequential::new().add_named("mel", LogMel(mel));
    if name != "kws" {
        let frames = (samples + window / 2 * 2 - window) / hop + 1;
        return Ok(Box::new(net.add_named("", builtin(name, &[BANDS, frames], classes, hidden)?)));
    }
    // Each layer halves the frames, so the fourth sees 0.6 s.
    let mut inputs = BANDS;
    for &outputs in if hidden.is_empty() { &WIDTHS[..] } else { hidden } {
        if outputs == 0 || classes == 0 {
            bail!(Input, "kws cannot have an empty layer or output");
        }
        super::element_count(&[outputs, inputs, 5])?;
        net = net.add(Conv1d::new(inputs, outputs, 5).stride(2).padding(2).bias(false));
        (net, inputs) = (net.add(BatchNorm1d::new(outputs)).add(Relu), outputs);
    }
    Ok(Box::new(net.add(Peak).add_named("fc", linear(inputs, classes)?)))
}
