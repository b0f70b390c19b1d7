//! Streams of frames: the flags that describe them, and running one.

use std::path::Path;
use std::time::Instant;

use clap::ValueEnum;
use drupe::data::{ColourSpace, Frames, PixelFormat, RawFormat};
use drupe::internal::Prefetch;
use drupe::model::Port;
use drupe::{ErrorKind, Result};
use serde_json::json;

use super::feed::{Samples, say};
use super::lens::Lens;
use crate::console;
use crate::values::lengths;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Mjpeg,
    Yuv420,
    /// Red first; picamera2's BGR888.
    #[value(alias = "rgb24", alias = "BGR888")]
    Rgb,
    /// Blue first; picamera2's RGB888.
    #[value(alias = "bgr24", alias = "RGB888")]
    Bgr,
}

#[derive(Clone, Copy, ValueEnum)]
enum Colours {
    /// Full range: rpicam-vid --codec yuv420.
    #[value(alias = "sycc")]
    Jpeg,
    Smpte170m,
    Rec709,
}

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "A camera (INPUT is - for stdin, a FIFO or a file)")]
pub struct CameraFlags {
    /// The kind of frames [default: yuv420 with --frame-size, else mjpeg].
    #[arg(long, value_name = "FORMAT", ignore_case = true)]
    #[arg(requires_ifs = [("yuv420", "frame_size"), ("rgb", "frame_size"), ("bgr", "frame_size")])]
    frame_format: Option<Format>,
    /// The width and height of raw frames, such as 640x480.
    #[arg(long, value_name = "WxH", value_parser = lengths)]
    frame_size: Option<(usize, Option<usize>)>,
    /// The bytes from one row of a raw frame to the next [default: found from the first frame].
    #[arg(long, value_name = "BYTES", requires = "frame_size")]
    stride: Option<usize>,
    /// Of YUV frames [default: rec709 from 1280 wide or 720 high, else smpte170m; jpeg once a frame shows full range].
    #[arg(long, alias = "color-space", value_name = "SPACE", requires = "frame_size")]
    colour_space: Option<Colours>,
    /// Run every frame of a pipe, in place of dropping those that have gone stale.
    #[arg(long)]
    every_frame: bool,
}

impl CameraFlags {
    /// Whether the flags say that the inputs are streams.
    pub fn given(&self) -> bool {
        self.frame_format.is_some() || self.frame_size.is_some()
    }

    pub fn open(&self, path: &Path) -> Result<Frames> {
        let (pixels, (width, height)) = match (self.frame_format, self.frame_size) {
            (Some(Format::Mjpeg), _) | (None, None) => return Frames::open(path, None),
            (_, None) => refuse!("raw frames need their size, such as --frame-size 640x480"),
            (Some(Format::Yuv420) | None, Some(size)) => (PixelFormat::Yuv420, size),
            (Some(Format::Rgb), Some(size)) => (PixelFormat::Rgb, size),
            (Some(Format::Bgr), Some(size)) => (PixelFormat::Bgr, size),
        };
        let colours = self.colour_space.map(|colours| match colours {
            Colours::Jpeg => ColourSpace::Jpeg,
            Colours::Smpte170m => ColourSpace::Smpte170m,
            Colours::Rec709 => ColourSpace::Rec709,
        });
        let raw =
            self.stride.into_iter().fold(RawFormat::new(pixels, height.unwrap_or(width), width), RawFormat::stride);
        Frames::open(path, Some(colours.into_iter().fold(raw, RawFormat::colour_space)))
    }

    /// Gives `run` each frame while the next is prepared. A damaged frame is a warning.
    pub fn watch(
        &self,
        (path, frames): (&Path, Frames),
        (lens, port): (Lens, Port),
        json: bool,
        mut run: impl FnMut(&Samples) -> Result<()>,
    ) -> Result<()> {
        let (origin, frames) = (path.to_owned(), if self.every_frame { frames.drop_stale(false) } else { frames });
        let prepared = frames.map(move |frame| {
            let frame = frame?;
            if let Some(format) = frame.format {
                say(format!("note: reading {format} (--frame-format, --stride and --colour-space change this)"));
            }
            lens.sample(&origin, frame.image, Some((frame.number, frame.dropped)), &port)
        });
        let (mut count, mut dropped, mut damaged, start) = (0u32, 0, 0, Instant::now());
        for samples in Prefetch::with_queue(prepared, 0) {
            match samples {
                Ok(samples) => {
                    run(&samples)?;
                    (count, dropped) = (count + 1, samples.shots[0].frame.map_or(0, |(_, dropped)| dropped));
                }
                Err(fault) if matches!(fault.kind(), ErrorKind::Format | ErrorKind::Unsupported) => {
                    console::note(format!("warning: {}: {fault}", path.display()));
                    damaged += 1;
                }
                Err(fault) => return Err(fault),
            }
            if console::reader_left() {
                return Ok(());
            }
        }
        if count == 0 {
            refuse!(
                "{} has no whole frame; give MJPEG, or raw frames with their --frame-size and --frame-format",
                path.display()
            );
        }
        let rate = f64::from(count) / start.elapsed().as_secs_f64();
        console::note(format!(
            "ran {count} frames, {rate:.1} a second; dropped {dropped} as stale, {damaged} as damaged"
        ));
        let object = json!({"event": "stream", "frames": count, "dropped": dropped, "damaged": damaged});
        if json { console::report(true, object, "") } else { Ok(()) }
    }
}
