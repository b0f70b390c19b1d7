//! Sound: the flags that describe it, a file as one sample, and a stream as a window that moves along it.

use std::path::Path;

use clap::ValueEnum;
use drupe::Result;
use drupe::data::{Array, Clip, Pcm, PcmFormat, SampleFormat, Sound};
use drupe::internal::{Prefetch, open_stream};
use drupe::model::Port;

use super::feed::{Input, Samples, say};
use crate::console;
use crate::files::about;
use crate::sounds::Hearing;
use crate::values::seconds;

const HOP_SECONDS: f64 = 0.25;

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    U8,
    #[value(alias = "S16_LE", alias = "s16le")]
    S16,
    #[value(alias = "S24_3LE", alias = "s24le")]
    S24,
    #[value(name = "s24-in-32", alias = "S24_LE")]
    S24In32,
    #[value(alias = "S32_LE", alias = "s32le")]
    S32,
    #[value(alias = "FLOAT_LE", alias = "f32le")]
    F32,
}

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Sound (INPUT is a WAV file; or - or a FIFO, with WAV or raw samples)")]
pub struct MicrophoneFlags {
    /// The rate that the model takes [default: as stored in it, else 16000].
    #[arg(long, value_name = "HZ")]
    pub sample_rate: Option<u32>,
    /// Run the model this often along the sound [default: 0.25 for a pipe; a file is one sample].
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    hop: Option<f64>,
    /// The kind of raw samples [default: s16].
    #[arg(long, ignore_case = true, value_name = "FORMAT")]
    pcm: Option<Format>,
    /// The rate of raw samples [default: the model's].
    #[arg(long, value_name = "HZ")]
    pcm_rate: Option<u32>,
    /// The channels of raw samples, which are mixed [default: 1].
    #[arg(long, value_name = "N")]
    channels: Option<usize>,
}

#[derive(Clone)]
pub struct Microphone {
    pub flags: MicrophoneFlags,
    pub hearing: Hearing,
}

impl Microphone {
    fn is_raw(&self) -> bool {
        self.flags.pcm.is_some() || self.flags.pcm_rate.is_some() || self.flags.channels.is_some()
    }

    /// Whether the flags ask for each input to be heard window by window.
    pub fn streams(&self) -> bool {
        self.flags.hop.is_some() || self.is_raw()
    }

    /// What a pipe that has no header holds, if the model is known to take sound.
    pub fn expected(&self) -> Option<PcmFormat> {
        self.hearing.is_known().then(|| self.raw_format())
    }

    fn raw_format(&self) -> PcmFormat {
        let MicrophoneFlags { pcm, pcm_rate, channels, .. } = self.flags;
        let samples = match pcm.unwrap_or(Format::S16) {
            Format::U8 => SampleFormat::U8,
            Format::S16 => SampleFormat::S16,
            Format::S24 => SampleFormat::S24,
            Format::S24In32 => SampleFormat::S24In32,
            Format::S32 => SampleFormat::S32,
            Format::F32 => SampleFormat::F32,
        };
        PcmFormat::new(pcm_rate.unwrap_or(self.hearing.rate())).channels(channels.unwrap_or(1)).sample_format(samples)
    }

    pub fn open(&self, path: &Path) -> Result<Pcm<'static>> {
        let raw = (self.is_raw() || !path.is_file()).then(|| self.raw_format());
        Pcm::new(open_stream(path)?.0, raw).map_err(about(path))
    }

    fn clip(&self, port: &Port) -> Result<Option<Clip>> {
        let clip = self.hearing.clip(port)?;
        self.hearing.assumption().into_iter().for_each(|remark| say(format!("note: {remark}")));
        Ok(clip)
    }

    /// A batch of one sound. A model whose length is free gets all of it.
    pub fn input(&self, sound: &Sound, port: &Port) -> Result<Input> {
        let rate = self.hearing.rate();
        let whole = (sound.seconds() * f64::from(rate)).ceil() as usize;
        let clip = self.clip(port)?.map_or_else(|| Clip::new(rate, whole), Ok)?;
        if whole > 2 * clip.samples() {
            let seconds = clip.samples() as f64 / f64::from(rate);
            say(format!(
                "note: of a longer sound the model hears the loudest {seconds} s; --hop goes through all of it"
            ));
        }
        shaped(&clip.apply(sound)?, port)
    }

    /// Gives `run` each window while the next is recorded.
    pub fn listen(
        &self,
        (path, pcm): (&Path, Pcm<'static>),
        port: &Port,
        mut run: impl FnMut(&Samples) -> Result<()>,
    ) -> Result<()> {
        let (hop, rate) = (self.flags.hop, self.hearing.rate());
        let usual = || Clip::new(rate, port.example_shape().last().copied().unwrap_or(0));
        let clip = self.clip(port)?.map_or_else(usual, Ok)?;
        say(format!("note: reading {} (for raw samples, --pcm, --pcm-rate and --channels change this)", pcm.format()));
        let (hop, mut count) = ((hop.unwrap_or(HOP_SECONDS) * f64::from(rate)).round() as usize, 0);
        for window in Prefetch::new(clip.windows(pcm, hop)).take_while(|_| !console::reader_left()) {
            let (second, array) = window.map_err(about(path))?;
            run(&Samples { inputs: vec![shaped(&array, port)?], window: Some((count, second)), ..Samples::new(path) })?;
            count += 1;
        }
        if count == 0 && !console::reader_left() {
            refuse!("{} has no sound; pipe some in, as from `arecord -t raw -f S16_LE -r {rate}`", path.display());
        }
        Ok(())
    }
}

fn shaped(clip: &Array, port: &Port) -> Result<Input> {
    let shape = [&vec![1; port.dims().len() - 1][..], &clip.shape()[1..]].concat();
    Ok(Input { array: clip.reshape(&shape)?, scaling: None })
}
