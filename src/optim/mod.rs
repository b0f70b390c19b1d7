//! Optimizers, schedules, clipping and loss scaling. Their defaults and their arithmetic are PyTorch's.
//!
//! Each parameter's update is one fused loop, in place when compiled, and on a GPU all of them are one dispatch. Rates
//! and step counts live in tensors, so changing them never traces a compiled step again.

mod adam;
mod clip;
mod group;
mod plateau;
mod rmsprop;
mod scaler;
mod schedule;
mod sgd;

pub use adam::{Adam, AdamW};
pub use clip::{clip_grad_norm, clip_grad_value};
pub use group::Group;
pub use plateau::Plateau;
pub use rmsprop::RmsProp;
pub use scaler::GradScaler;
pub use schedule::{Schedule, Scheduler};
pub use sgd::Sgd;

use crate::Tensor;
use crate::nn::{Module, Visitor};

/// Updates parameters from their gradients. Clones are handles to the same optimizer.
///
/// An optimizer of your own that has state overrides [`state_dict`](Self::state_dict) and
/// [`load_state_dict`](Self::load_state_dict), so that checkpoints hold it.
pub trait Optimizer: Send + Sync {
    /// Its parameters, with their rates and state.
    fn groups(&self) -> &[Group];

    /// Updates each parameter that has a gradient, provided that the one-element `condition`, if any, is true. The
    /// condition is not read back, so this works inside [`compile`](crate::compile()).
    fn step_if(&self, condition: Option<&Tensor>);

    /// Updates each parameter that has a gradient.
    fn step(&self) {
        self.step_if(None);
    }

    /// Forgets the parameters' gradients.
    fn zero_grad(&self) {
        self.groups().iter().flat_map(Group::parameters).for_each(Tensor::zero_grad);
    }

    /// The first group's learning rate.
    fn learning_rate(&self) -> f32 {
        self.groups().first().map_or(0.0, Group::learning_rate)
    }

    /// Sets every group's learning rate. It allocates nothing.
    fn set_lr(&self, lr: f32) {
        self.groups().iter().for_each(|group| group.set_lr(lr));
    }

    /// The running averages and step counts, by name.
    fn state_dict(&self) -> crate::nn::StateDict {
        State(self.groups()).state_dict()
    }

    /// Restores what [`state_dict`](Self::state_dict) gave.
    fn load_state_dict(&self, state: &[(String, Tensor)]) -> crate::Result<()> {
        State(self.groups()).load_state_dict(state)
    }
}

struct State<'a>(&'a [Group]);

impl Module for State<'_> {
    fn visit(&self, visitor: &mut Visitor) {
        for (index, group) in self.0.iter().enumerate() {
            group.state().iter().for_each(|(name, tensor)| visitor.part(&format!("{index}.{name}"), tensor));
        }
    }
}

/// The builder methods and the plumbing that all optimizers share. `$type` has the fields `groups: Groups` and `rule`.
macro_rules! optimizer {
    ($type:ty) => {
        impl $type {
            /// The learning rate of the groups that have none of their own.
            #[must_use]
            pub fn lr(mut self, lr: f32) -> Self {
                self.groups.set_default_lr(lr);
                self
            }

            /// The weight decay of the groups that have none of their own.
            #[must_use]
            pub fn weight_decay(mut self, weight_decay: f32) -> Self {
                self.groups.weight_decay = weight_decay;
                self
            }

            /// Adds parameters with settings of their own.
            #[must_use]
            #[track_caller]
            pub fn group(mut self, group: $crate::optim::Group) -> Self {
                self.groups.add(group);
                self
            }
        }

        impl $crate::optim::Optimizer for $type {
            fn groups(&self) -> &[$crate::optim::Group] {
                self.groups.list()
            }

            fn step_if(&self, condition: Option<&$crate::Tensor>) {
                self.groups.step(&self.rule, condition);
            }
        }
    };
}

use optimizer;
