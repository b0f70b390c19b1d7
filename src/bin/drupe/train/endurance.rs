//! What lets a long run outlast a small board's troubles: checkpoints, signals, and pauses to cool.

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use drupe::internal::System;
use drupe::train::Fit;
use drupe::{Error, ErrorKind, Result};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

use crate::files::check_writable;
use crate::ranks;
use crate::values::amount;

/// A pause ends this far below the limit or, if that takes too long, anywhere below it.
const MARGIN_CELSIUS: f64 = 5.0;
const LONG_PAUSE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(250);

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

#[derive(clap::Args)]
pub struct EnduranceFlags {
    /// Save the run here after each epoch, and on Ctrl-C or SIGTERM [default: as -o with .checkpoint added; only on
    /// those signals, unless under mpirun].
    #[arg(long, value_name = "FILE")]
    checkpoint: Option<PathBuf>,
    /// Save it after this many steps instead of each epoch.
    #[arg(long, value_name = "STEPS")]
    checkpoint_every: Option<NonZero<usize>>,
    /// Go on from the checkpoint, if there is one.
    #[arg(long)]
    resume: bool,
    /// Pause while the processor is this hot, such as 75.
    #[arg(long, value_parser = amount, value_name = "CELSIUS")]
    max_temp: Option<f32>,
}

/// Holds training up while the board is hot.
pub struct Thermostat {
    system: System,
    limit: Option<f64>,
    looked: Option<Instant>,
}

impl EnduranceFlags {
    /// `output` is where the model goes.
    pub fn checkpoint(&self, output: &Path) -> PathBuf {
        // Nothing can be put beside /dev/null.
        let is_special = output.metadata().is_ok_and(|found| !found.is_file());
        let beside = || if is_special { Path::new("model.drupe") } else { output }.with_added_extension("checkpoint");
        self.checkpoint.clone().unwrap_or_else(beside)
    }

    fn is_asked(&self) -> bool {
        self.checkpoint.is_some() || self.checkpoint_every.is_some() || self.resume
    }

    /// The steps between checkpoints, as [`Fit::checkpoint_every`] takes them.
    fn every(&self) -> Option<usize> {
        // When a rank dies, the others may be given no time to save.
        let only_on_signals = !self.is_asked() && ranks::cluster().is_none();
        self.checkpoint_every.map(NonZero::get).or(only_on_signals.then_some(0))
    }

    /// Refuses now what would fail later.
    pub fn check(&self, output: &Path) -> Result<()> {
        if self.max_temp.is_some() && System::current().celsius().is_none() {
            refuse!("--max-temp needs a temperature, and /sys/class/thermal/thermal_zone0 gives none; leave it out");
        }
        if self.is_asked() { check_writable(&self.checkpoint(output)) } else { Ok(()) }
    }

    pub fn apply<'a>(&self, fit: Fit<'a>, output: &Path) -> Fit<'a> {
        catch_interrupts();
        let fit = fit.checkpoint(self.checkpoint(output)).resume(self.resume).interrupt(&INTERRUPTED);
        self.every().into_iter().fold(fit, Fit::checkpoint_every)
    }

    pub fn thermostat(&self) -> Thermostat {
        Thermostat { system: System::current(), limit: self.max_temp.map(f64::from), looked: None }
    }
}

/// Adds the way on to the error of a run that was broken off after it had begun.
pub fn with_advice(fault: Error) -> Error {
    match fault.kind() {
        ErrorKind::Interrupted | ErrorKind::Cluster => {
            Error::new(fault.kind(), format!("{fault}; to go on, run it again with --resume"))
        }
        _ => fault,
    }
}

/// A second signal changes nothing, since `timeout` and others send theirs twice.
fn catch_interrupts() {
    extern "C" fn note(_: std::ffi::c_int) {
        INTERRUPTED.store(true, Ordering::Relaxed);
    }
    let action = SigAction::new(SigHandler::Handler(note), SaFlags::SA_RESTART, SigSet::empty());
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        // SAFETY: the handler only stores to an atomic, and any other that is put back was the process's own.
        unsafe {
            // Under `nohup`, a lost connection is meant to pass unnoticed.
            match sigaction(signal, &action) {
                Ok(old) if signal == Signal::SIGHUP && matches!(old.handler(), SigHandler::SigIgn) => {
                    _ = sigaction(signal, &old)
                }
                _ => {}
            }
        }
    }
}

impl Thermostat {
    /// Returns once the board is cool enough, or the run is interrupted. `say` gets what it has to tell.
    pub fn wait(&mut self, say: impl Fn(String)) {
        let Some(limit) = self.limit.filter(|_| self.looked.is_none_or(|looked| looked.elapsed() >= POLL)) else {
            return;
        };
        let start = *self.looked.insert(Instant::now());
        let Some(celsius) = self.system.celsius().filter(|&celsius| celsius >= limit) else { return };
        say(format!("note: pausing at {celsius:.0} °C, until the board is down to {:.0} °C", limit - MARGIN_CELSIUS));
        let is_hot = |now: f64| if start.elapsed() < LONG_PAUSE { now > limit - MARGIN_CELSIUS } else { now >= limit };
        while self.system.celsius().is_some_and(is_hot) && !INTERRUPTED.load(Ordering::Relaxed) {
            std::thread::sleep(POLL);
        }
    }
}
