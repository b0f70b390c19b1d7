//! Train and run neural networks on a Raspberry Pi 5.
//!
//! Names and defaults follow PyTorch. Start with [`Tensor`], [`nn`], [`optim`] and [`compile()`].

mod atomic;
mod backend;
mod board;
mod cache;
#[cfg(feature = "capi")]
mod capi;
mod compile;
pub mod compute;
#[cfg(feature = "data")]
pub mod data;
mod device;
mod draw;
mod error;
mod graph;
#[doc(hidden)]
pub mod internal;
pub mod model;
pub mod nn;
pub mod optim;
mod order;
pub mod tensor;
#[cfg(feature = "data")]
pub mod train;

pub use backend::GpuLimits;
pub use device::{Device, DeviceBuilder, DeviceInfo, DeviceKind};
pub use draw::Drawing;
pub use error::{Error, ErrorKind, Result};
pub use graph::{DType, Element, Precision};
pub use half::f16;
pub use tensor::{Tensor, autocast, compile, manual_seed, no_grad};

/// What most programs need: `use drupe::prelude::*`.
pub mod prelude {
    pub use crate::nn::{self, Forward, Module};
    pub use crate::optim::{self, Optimizer};
    pub use crate::{DType, Device, Tensor};
}

#[cfg(all(doctest, feature = "data"))]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(all(doctest, feature = "data"))]
#[doc = include_str!("../docs/pytorch.md")]
struct FromPytorch;

#[cfg(all(doctest, feature = "data"))]
#[doc = include_str!("../docs/fine-tuning.md")]
struct FineTuning;

#[cfg(all(doctest, feature = "vulkan"))]
#[doc = include_str!("../docs/compute.md")]
struct OwnKernels;

#[cfg(doctest)]
#[doc = include_str!("../docs/sound.md")]
struct Signals;
