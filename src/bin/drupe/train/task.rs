//! What is to be learnt: the loss, and targets in the form that it needs.

use clap::ValueEnum;
use drupe::data::{Array, Dataset};
use drupe::tensor::LossOptions;
use drupe::{DType, Result, Tensor};

use crate::compute::spelling;
use crate::network::{LOSS, Network, squeezed};

/// More classes than this are taken for a sign that the targets are quantities.
const MAX_CLASSES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Loss {
    /// For classes: targets are class numbers from 0, or a row of probabilities for each sample.
    CrossEntropy,
    /// For quantities: the mean squared error.
    Mse,
    /// For quantities with outliers: the mean absolute error.
    L1,
    /// For quantities: squared for errors below 1, and absolute above.
    #[value(alias = "huber")]
    SmoothL1,
    /// For classes, from a model that gives log-probabilities.
    Nll,
    /// For targets of 0 and 1, from a model that gives probabilities.
    Bce,
    /// For targets of 0 and 1, from a model that gives logits.
    BceWithLogits,
}

impl Loss {
    /// Cross-entropy for class numbers and one-hot rows, else the squared error.
    pub fn suited_to(targets: &Array) -> Self {
        let numbers = !targets.dtype().is_float() || targets.shape()[1..].iter().all(|&len| len == 1);
        let classes = pieces(targets).all(|values| {
            values.iter().all(|value| *value >= 0.0 && value.fract() == 0.0)
                && (numbers || is_one_hot(targets, &values))
        });
        if classes { Self::CrossEntropy } else { Self::Mse }
    }

    /// Whether it picks one of several classes.
    pub fn is_multiclass(self) -> bool {
        matches!(self, Self::CrossEntropy | Self::Nll)
    }

    pub fn is_binary(self) -> bool {
        matches!(self, Self::Bce | Self::BceWithLogits)
    }

    /// The same loss for a model that ends in no softmax or sigmoid, as the built-in ones do.
    pub fn on_logits(self) -> Self {
        match self {
            Self::Nll => Self::CrossEntropy,
            Self::Bce => Self::BceWithLogits,
            other => other,
        }
    }

    /// The loss that a model was last trained with.
    pub fn stored(network: &Network) -> Option<Self> {
        Self::from_str(network.model.metadata().text(LOSS)?, false).ok()
    }

    /// The number of outputs that a new model needs for these targets, and for `classes` that they may lack.
    pub fn outputs(self, targets: &Array, classes: &[String]) -> Result<usize> {
        let width = targets.shape()[1..].iter().product();
        if !self.is_multiclass() {
            return Ok(width);
        }
        let needed: usize = if width > 1 { width } else { class_count(targets)?.max(2) };
        Ok(needed.max(classes.len()))
    }

    /// Checks the targets against the shape of one sample's output, and puts them in the form that [`Self::of`] takes.
    pub fn targets(self, data: &Dataset, output: &[usize]) -> Result<Array> {
        let targets = data.targets();
        let shaped = |sample: &[usize]| targets.reshape(&[&[data.len()], sample].concat());
        let sample = squeezed(&targets.shape()[1..]);
        if self.is_multiclass()
            && let Some(axis) = class_axis(output, |rest| squeezed(rest) == sample)
        {
            let (needed, classes) = (class_count(targets)?, output[axis]);
            if needed > classes || classes < 2 {
                let fix = if classes < 2 { "; for one output, pass --loss mse" } else { "; pass --head new" };
                refuse!("the targets go up to class {}, but the model has outputs for {classes}{fix}", needed - 1);
            }
            let numbers = shaped(&[&output[..axis], &output[axis + 1..]].concat())?;
            let whole = || numbers.select(&Vec::from_iter(0..data.len()), DType::I64);
            return Ok(if numbers.dtype().is_float() { whole() } else { numbers });
        }
        let flat = [sample.iter().product::<usize>()];
        if sample != squeezed(output) && flat != output {
            refuse!(
                "with --loss {}, targets of shape {:?} do not fit the model's output of {output:?} for each sample",
                spelling(self),
                targets.shape()
            );
        }
        if self.is_binary()
            && let Some(odd) = pieces(targets).flatten().find(|value| !(0.0..=1.0).contains(value))
        {
            refuse!("--loss bce needs targets from 0 to 1, not {odd}; for more classes, pass --loss cross-entropy");
        }
        shaped(output)
    }

    pub fn of(self, output: &Tensor, target: &Tensor, label_smoothing: f32) -> Tensor {
        let target = &if target.shape() == output.shape() { target.to_dtype(DType::F32) } else { target.clone() };
        match self {
            Self::CrossEntropy => {
                let options = LossOptions::new().label_smoothing(label_smoothing);
                classes_second(output, target).cross_entropy_with(target, &options)
            }
            Self::Nll if target.shape() == output.shape() => -(output * target).sum(1).mean(..),
            Self::Nll => classes_second(output, target).nll_loss(target),
            Self::Mse => output.mse_loss(target),
            Self::L1 => output.l1_loss(target),
            Self::SmoothL1 => output.smooth_l1_loss(target),
            Self::Bce => output.binary_cross_entropy(target),
            Self::BceWithLogits => output.binary_cross_entropy_with_logits(target),
        }
    }
}

/// The values of some whole rows at a time, since all of them may not fit in memory.
fn pieces(targets: &Array) -> impl Iterator<Item = Vec<f32>> {
    let (count, width) = (targets.shape()[0], targets.shape()[1..].iter().product::<usize>());
    let rows = (1usize << 16).div_ceil(width);
    let piece =
        move |start: usize| targets.select(&Vec::from_iter(start..count.min(start + rows)), DType::F32).to_vec();
    (0..count).step_by(rows).map(piece)
}

/// The output with its classes on the second axis, where PyTorch's losses want them. Sequence models put them last.
pub fn classes_second(output: &Tensor, target: &Tensor) -> Tensor {
    match class_axis(&output.shape()[1..], |rest| rest == &target.shape()[1..]) {
        Some(axis @ 1..) => {
            let order: Vec<isize> = [0, axis + 1].into_iter().chain(1..=axis).map(|axis| axis as isize).collect();
            output.permute(&order)
        }
        _ => output.clone(),
    }
}

/// The first or else the last axis of one sample's output, if the other axes match the target's.
fn class_axis(output: &[usize], matches_target: impl Fn(&[usize]) -> bool) -> Option<usize> {
    let last = output.len().checked_sub(1)?;
    [(0, &output[1..]), (last, &output[..last])].into_iter().find(|(_, rest)| matches_target(rest)).map(|found| found.0)
}

fn is_one_hot(targets: &Array, values: &[f32]) -> bool {
    matches!(*targets.shape(), [_, width] if values.chunks(width).all(|row| row.iter().sum::<f32>() == 1.0))
}

/// One more than the largest class number.
fn class_count(targets: &Array) -> Result<usize> {
    let values = || pieces(targets).flatten();
    if let Some(odd) = values().find(|value| !(0.0..MAX_CLASSES as f32).contains(value) || value.fract() != 0.0) {
        refuse!(
            "the target {odd} is not a class number (0 to {}); to learn quantities, pass --loss mse",
            MAX_CLASSES - 1
        );
    }
    Ok(values().fold(0.0, f32::max) as usize + 1)
}
