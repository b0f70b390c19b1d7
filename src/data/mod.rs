//! Data sets, and readers for the files that they come in.
//!
//! Files are told apart by their content, whatever they are called. [`Splits::open`] reads any of them, and a
//! [`Reader`] does so with options. Arrays and tables are checked when they are opened; pictures and sounds when they are used.

mod array;
mod batches;
pub(crate) mod cifar;
mod clip;
mod dataset;
mod detect;
mod digits;
pub(crate) mod draw;
pub(crate) mod encoding;
pub(crate) mod file;
pub(crate) mod folder;
pub(crate) mod frames;
mod idx;
mod image;
pub(crate) mod jpeg;
mod listing;
mod mapped;
pub(crate) mod npy;
mod npz;
mod pairs;
mod pcm;
pub(crate) mod prefetch;
mod preprocess;
mod raw;
mod raw_frames;
mod reader;
mod resampler;
mod resize;
mod scaling;
mod share;
mod sound;
mod table;
mod text;

pub use array::Array;
pub use batches::Batches;
pub use clip::Clip;
pub use dataset::Dataset;
pub use detect::{BoxLayout, Detection, Detector};
pub use digits::digits;
use file::Contents;
pub use frames::{Frame, Frames};
pub use image::Image;
pub use npz::Npz;
pub use pcm::{Pcm, PcmFormat, SampleFormat};
pub use preprocess::{Placement, Preprocess};
pub use raw_frames::{ColourSpace, PixelFormat, RawFormat};
pub use reader::{Reader, Splits};
pub use resize::ResizeFilter;
pub use scaling::Scaling;
pub(crate) use share::Share;
pub use sound::Sound;
pub use table::{Columns, Rows, Table};
pub use text::{Vocabulary, read_text};
