//! The flags that change the learning rate during a run.

use std::num::NonZero;

use clap::ValueEnum;
use drupe::optim::{Optimizer, Plateau, Schedule};
use drupe::train::Fit;

use crate::values::amount;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Kind {
    Constant,
    /// Multiply by --gamma every --step-size epochs.
    Step,
    /// Multiply by --gamma after each of the epochs in --milestones.
    #[value(alias = "multistep")]
    MultiStep,
    /// Multiply by --gamma after each epoch.
    Exponential,
    /// Fall along half a cosine, a little at each step, to --min-lr at the end of the run.
    Cosine,
    /// Multiply by --gamma when the loss has not fallen for more than --plateau-patience epochs.
    Plateau,
}

#[derive(clap::Args)]
pub struct ScheduleFlags {
    /// How the learning rate changes.
    #[arg(long, default_value = "constant")]
    schedule: Kind,
    /// What multiplies the rate [default: 0.1, or 0.95 for exponential].
    #[arg(long, value_parser = amount, value_name = "FACTOR")]
    gamma: Option<f32>,
    /// For the step schedule [default: a third of the run].
    #[arg(long, value_name = "EPOCHS")]
    step_size: Option<NonZero<usize>>,
    /// For the multi-step schedule [default: after half and three quarters of the run].
    #[arg(long, value_delimiter = ',', value_name = "EPOCHS")]
    milestones: Vec<usize>,
    /// The lowest rate of the cosine and plateau schedules [default: 0].
    #[arg(long, value_parser = amount, value_name = "RATE")]
    min_lr: Option<f32>,
    /// For the plateau schedule [default: 10].
    #[arg(long, value_name = "EPOCHS")]
    plateau_patience: Option<usize>,
    /// Climb to the full rate over this many steps, before the schedule starts.
    #[arg(long, default_value_t = 0, value_name = "STEPS")]
    warmup: usize,
}

impl ScheduleFlags {
    /// Why the flags make no sense together, if they do not.
    pub fn conflict(&self) -> Option<&'static str> {
        let (kind, plateau) = (self.schedule, self.schedule == Kind::Plateau);
        let conflicts = [
            (
                self.gamma.is_some() && matches!(kind, Kind::Constant | Kind::Cosine),
                "--gamma needs --schedule step, multi-step, exponential or plateau",
            ),
            (plateau && self.gamma >= Some(1.0), "--schedule plateau needs a --gamma below 1"),
            (self.step_size.is_some() && kind != Kind::Step, "--step-size needs --schedule step"),
            (!self.milestones.is_empty() && kind != Kind::MultiStep, "--milestones needs --schedule multi-step"),
            (self.min_lr.is_some() && kind != Kind::Cosine && !plateau, "--min-lr needs --schedule cosine or plateau"),
            (self.plateau_patience.is_some() && !plateau, "--plateau-patience needs --schedule plateau"),
        ];
        conflicts.into_iter().find_map(|(found, message)| found.then_some(message))
    }

    /// Sets up a run of `total` steps, `per_epoch` of them in each epoch.
    pub fn apply<'a>(&self, fit: Fit<'a>, optimizer: &dyn Optimizer, total: usize, per_epoch: usize) -> Fit<'a> {
        let gamma = self.gamma.unwrap_or(if self.schedule == Kind::Exponential { 0.95 } else { 0.1 });
        let (left, min_lr) = (total.saturating_sub(self.warmup).max(1), self.min_lr.unwrap_or(0.0));
        let steps = |epochs: usize| epochs.saturating_mul(per_epoch);
        let schedule = match self.schedule {
            Kind::Constant | Kind::Plateau => Schedule::constant(),
            Kind::Step => Schedule::step(self.step_size.map_or(left.div_ceil(3), |size| steps(size.get())), gamma),
            Kind::MultiStep if self.milestones.is_empty() => Schedule::multi_step([left / 2, left - left / 4], gamma),
            Kind::MultiStep => Schedule::multi_step(self.milestones.iter().copied().map(steps), gamma),
            Kind::Exponential => Schedule::step(per_epoch, gamma),
            Kind::Cosine => Schedule::cosine(left, min_lr),
        };
        let fit = fit.schedule(schedule.warmup(self.warmup));
        if self.schedule != Kind::Plateau {
            return fit;
        }
        fit.plateau(Plateau::new(optimizer).factor(gamma).patience(self.plateau_patience.unwrap_or(10)).min_lr(min_lr))
    }
}
