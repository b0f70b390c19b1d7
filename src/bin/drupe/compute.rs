//! The flags of every command that computes.

use clap::ValueEnum;
use drupe::internal::latest_choice;
use drupe::model::Model;
use drupe::{Device, DeviceKind, Precision, Result};
use nix::unistd::{SysconfVar, sysconf};

use crate::{console, ranks};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Kind {
    Auto,
    Cpu,
    Gpu,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Arithmetic {
    F32,
    F16,
    Int8,
}

impl From<Arithmetic> for Precision {
    fn from(arithmetic: Arithmetic) -> Self {
        match arithmetic {
            Arithmetic::F32 => Self::F32,
            Arithmetic::F16 => Self::F16,
            Arithmetic::Int8 => Self::Int8,
        }
    }
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Computing")]
pub struct Compute {
    /// Where to compute. `auto` takes what should be faster for each plan, and never a software Vulkan driver.
    #[arg(long, default_value = "auto")]
    pub device: Kind,
    /// CPU threads [default: one for each core].
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub threads: Option<u16>,
    /// The type to compute in. `train` takes f16, as mixed precision [default: as stored in a .drupe file, else f32].
    #[arg(long)]
    pub precision: Option<Arithmetic>,
    /// Take this board profile (pi5, pi4, generic) in place of detecting one.
    #[arg(long, value_name = "NAME")]
    pub board: Option<String>,
    /// Fail if the GPU cannot run something, in place of giving it to the CPU.
    #[arg(long)]
    pub no_fallback: bool,
    /// Print one JSON object a line.
    #[arg(long)]
    pub json: bool,
}

impl Compute {
    /// The precision that was asked for.
    pub fn precision(&self) -> Option<Precision> {
        self.precision.map(Into::into)
    }

    /// Gives a model that is to run on `device` the precision that was asked for.
    pub fn apply_precision(&self, model: &Model, device: &Device) -> Result<()> {
        self.precision().into_iter().try_for_each(|precision| model.set_precision(precision))?;
        report_precision(model.precision(), device);
        Ok(())
    }

    /// Like [`device`](Self::device), for a command that honours [`is_half`](Self::is_half).
    pub fn training_device(&self) -> Result<Device> {
        if self.precision == Some(Arithmetic::Int8) {
            refuse!("int8 is for inference; train in f32 or f16, and then use `drupe convert --precision int8`");
        }
        self.device()
    }

    pub fn is_half(&self) -> bool {
        self.precision == Some(Arithmetic::F16)
    }

    pub fn device(&self) -> Result<Device> {
        let kind = match self.device {
            Kind::Auto => DeviceKind::Auto,
            Kind::Cpu => DeviceKind::Cpu,
            Kind::Gpu => DeviceKind::Gpu,
        };
        let mut builder = Device::builder().kind(kind).fallback(!self.no_fallback);
        if let Some(threads) = self.threads.map(usize::from).or_else(|| ranks::threads(online_cores())) {
            builder = builder.threads(threads);
        }
        if let Some(board) = &self.board {
            builder = builder.board(board);
        }
        let device = builder.build()?;
        if device.is_software() {
            console::note("note: the only Vulkan driver is a slow software one; `drupe devices` says why");
        }
        Ok(device)
    }
}

fn online_cores() -> usize {
    sysconf(SysconfVar::_NPROCESSORS_ONLN).ok().flatten().map_or(1, |cores| cores as usize)
}

pub fn report_precision(precision: Precision, device: &Device) {
    if precision == Precision::Int8 && device.is_gpu() {
        console::note("note: the GPU takes f16 in place of int8; for int8, pass --device cpu");
    }
}

/// The name of the device that got the latest plan, and under `auto` why it did.
pub fn placement(device: &Device) -> (String, Option<String>) {
    match latest_choice(device) {
        Some(choice) => (choice.device, Some(choice.reason)),
        None => (device.name(), None),
    }
}

pub fn report_fallbacks(device: &Device) {
    device.fallbacks().iter().for_each(|reason| console::note(format!("note: fell back to the CPU: {reason}")));
}

/// A choice as the command line has it.
pub fn spelling(choice: impl ValueEnum) -> String {
    choice.to_possible_value().map_or_else(String::new, |value| value.get_name().to_owned())
}
