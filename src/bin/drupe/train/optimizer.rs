//! The flags that choose and set the optimizer.

use clap::ValueEnum;
use drupe::Tensor;
use drupe::optim::{Adam, AdamW, Optimizer, RmsProp, Sgd};

use crate::compute::spelling;
use crate::values::amount;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Kind {
    Sgd,
    Adam,
    Adamw,
    Rmsprop,
}

/// Whatever is not given takes PyTorch's default.
#[derive(Debug, clap::Args)]
pub struct OptimizerFlags {
    /// How the weights are updated.
    #[arg(long, default_value = "adam")]
    optimizer: Kind,
    /// The learning rate [default: 0.001, or 0.01 for rmsprop].
    #[arg(long, value_parser = amount, value_name = "RATE")]
    lr: Option<f32>,
    /// For sgd and rmsprop [default: 0].
    #[arg(long, value_parser = amount, value_name = "FACTOR")]
    momentum: Option<f32>,
    /// Use Nesterov's momentum, with sgd.
    #[arg(long)]
    nesterov: bool,
    /// An L2 penalty, or for adamw decoupled decay [default: 0, or 0.01 for adamw].
    #[arg(long, value_parser = amount, value_name = "FACTOR")]
    weight_decay: Option<f32>,
}

impl OptimizerFlags {
    /// Why the flags make no sense together, if they do not.
    pub fn conflict(&self) -> Option<&'static str> {
        let adam = matches!(self.optimizer, Kind::Adam | Kind::Adamw);
        let given = self.momentum.is_some_and(|momentum| momentum != 0.0);
        if self.nesterov && !(given && self.optimizer == Kind::Sgd) {
            return Some("--nesterov needs --optimizer sgd and a --momentum");
        }
        (adam && given).then_some("--momentum needs --optimizer sgd or rmsprop")
    }

    pub fn name(&self) -> String {
        spelling(self.optimizer)
    }

    pub fn build(&self, parameters: Vec<Tensor>) -> Box<dyn Optimizer> {
        let momentum = self.momentum.unwrap_or(0.0);
        let decay = self.weight_decay.unwrap_or(if self.optimizer == Kind::Adamw { 0.01 } else { 0.0 });
        let optimizer: Box<dyn Optimizer> = match self.optimizer {
            Kind::Sgd => Box::new(Sgd::new(parameters).momentum(momentum).nesterov(self.nesterov).weight_decay(decay)),
            Kind::Adam => Box::new(Adam::new(parameters).weight_decay(decay)),
            Kind::Adamw => Box::new(AdamW::new(parameters).weight_decay(decay)),
            Kind::Rmsprop => Box::new(RmsProp::new(parameters).momentum(momentum).weight_decay(decay)),
        };
        if let Some(rate) = self.lr {
            optimizer.set_lr(rate);
        }
        optimizer
    }
}
