//! The `drupe` command.

/// Returns an error about what the user gave.
macro_rules! refuse {
    ($($message:tt)+) => {
        return Err(drupe::Error::new(drupe::ErrorKind::Input, format!($($message)+)))
    };
}

mod accuracy;
mod bench;
mod compute;
mod console;
mod convert;
mod devices;
mod files;
mod freezing;
mod inspect;
mod kernels;
mod language;
mod network;
mod page;
mod pictures;
mod ranks;
mod run;
mod sounds;
mod train;
mod values;
mod weights;

use std::process::ExitCode;

use clap::Parser;
use nix::sys::signal::{SigHandler, Signal, signal};

/// Train and run neural networks on a Raspberry Pi 5.
#[derive(Parser)]
#[command(name = "drupe", version)]
enum Command {
    /// Train a model. With no arguments: a small convnet on the built-in handwritten digits.
    Train(Box<train::Train>),
    /// Run a model on pictures, sounds, tables or arrays, or have it continue a text.
    Run(Box<run::Run>),
    /// Write a model as a .drupe file, and check that it runs.
    Convert(convert::Convert),
    /// Show a model's inputs, outputs, size and cost, list its kernels, or draw its layers.
    Inspect(inspect::Inspect),
    /// Time a model's inference or training step. With no model: check each device, and run the whole suite.
    Bench(Box<bench::Bench>),
    /// List the board, the CPU and the GPUs, and say how to fix what is missing.
    Devices(devices::Devices),
}

fn main() -> ExitCode {
    // A file that outgrows its limit is then an error like a full disk, and not the end of the process.
    // SAFETY: ignoring a signal runs no code.
    let _ = unsafe { signal(Signal::SIGXFSZ, SigHandler::SigIgn) };
    drupe::internal::on_compiling(kernels::show_compiling);
    let alone = |outcome: drupe::Result<()>| outcome.map_err(|fault| console::note(format!("error: {fault}"))).is_ok();
    let has_succeeded = match Command::parse() {
        Command::Train(command) => ranks::together(|| command.execute()),
        Command::Run(command) => ranks::together(|| command.execute()),
        Command::Convert(command) => alone(command.execute()),
        Command::Inspect(command) => alone(command.execute()),
        Command::Bench(command) => alone(command.execute()),
        Command::Devices(command) => alone(command.execute()),
    };
    if has_succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
