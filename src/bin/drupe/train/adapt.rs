//! Making a model that has learnt something else ready for the data: its weights, its head and its batch size.

use std::num::NonZero;
use std::path::Path;

use clap::ValueEnum;
use drupe::data::Dataset;
use drupe::internal::op_names;
use drupe::model::load_weights;
use drupe::nn::{Module, StateDict};
use drupe::{Result, Tensor};

use super::task::Loss;
use super::{BATCH_SIZE, Train};
use crate::files::{about, has_extension};
use crate::network::{LABELS, Network};
use crate::{console, weights};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Head {
    /// Give the model a new last layer, sized for the targets.
    New,
    /// Go on with the last layer that it has.
    Keep,
}

/// What the model is to tell apart.
pub struct Targets<'a> {
    pub data: &'a Dataset,
    pub loss: Loss,
    pub classes: &'a [String],
    /// Whether they come from a folder with a subfolder for each class.
    pub in_folders: bool,
}

impl Train {
    /// Returns the batch size to train with.
    pub(super) fn adapt(&self, network: &mut Network, name: &Path, targets: &Targets) -> Result<usize> {
        let head = self.fit_head(network, targets)?;
        self.freezing.apply(network, &head).map_err(about(name))?;
        self.remark_on_modes(network, name);

        let (asked, fixed) = (self.batch_size.map(NonZero::get), network.fixed_batch());
        match network.model.free_batch() {
            Ok(()) => Ok(asked.or(fixed.filter(|&fixed| fixed > 1)).unwrap_or(BATCH_SIZE)),
            Err(cause) if (asked.is_some() && asked != fixed) || crate::ranks::cluster().is_some() => {
                Err(about(name)(cause))
            }
            Err(cause) => {
                console::note(format!("note: {cause}"));
                Ok(fixed.unwrap_or(BATCH_SIZE))
            }
        }
    }

    /// Whether `--weights` end in a layer for ImageNet's 1,000 classes.
    pub(super) fn has_imagenet_weights(&self) -> Result<bool> {
        let state = self.weights.path().map(load_weights).transpose()?.unwrap_or_default();
        Ok(state.iter().any(|(_, tensor)| matches!(tensor.shape(), [1000, _])))
    }

    /// Loads `--weights`, and replaces the last layer if it is not for these classes. Returns the new parameters.
    fn fit_head(&self, network: &mut Network, targets: &Targets) -> Result<StateDict> {
        let given = self.weights.path().map(|path| Ok((path, weights::read(path, &network.model)?))).transpose()?;
        let fits = |(name, own): &(String, Tensor)| {
            let mut state = given.iter().flat_map(|(_, state)| state);
            state.any(|(other, tensor)| other == name && tensor.shape() == own.shape())
        };
        let labels = network.model.metadata().texts(LABELS);
        let suits = labels.map_or(network.scores() == Some(targets.classes.len()), |labels| labels == targets.classes);
        let unsuited = !suits || (given.is_some() && !network.model.named_parameters().iter().all(fits));
        let by_class = targets.in_folders && targets.loss.is_multiclass();

        let mut head = Vec::new();
        if self.head.map_or(by_class && unsuited, |head| head == Head::New) {
            let outputs =
                targets.loss.outputs(targets.data.targets(), targets.classes).map_err(about(&self.source.data))?;
            head = network.changed().replace_head(outputs)?;
            network.model.metadata_mut().remove(LABELS);
            // Weights that have been fine-tuned on such data before bring their own.
            if self.head.is_none() && head.iter().all(fits) {
                head.clear();
            } else {
                let names = head.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", ");
                console::note(format!("note: the last layer ({names}) is new, with {outputs} outputs"));
            }
        }
        if let Some((path, mut state)) = given {
            state.retain(|(name, _)| head.iter().all(|(new, _)| new != name));
            state.extend(head.iter().cloned());
            network.model.load_state_dict(&state).map_err(about(path))?;
        }
        Ok(head)
    }

    /// Says where BatchNorm and dropout will not do what the user may expect.
    fn remark_on_modes(&self, network: &Network, name: &Path) {
        let has = |wanted: fn(&str) -> bool| op_names(&network.model).any(wanted);
        let (normalises, drops) =
            (has(|op| op == "batch_norm"), has(|op| op.ends_with("dropout") || op == "onnx.Dropout"));
        if has_extension(name, "onnx") {
            let folded = !normalises && !has(|op| op == "onnx.BatchNormalization");
            let losses = [(folded, "folds any BatchNorm into weights"), (!drops, "drops any dropout")];
            let losses: Vec<_> = losses.iter().filter(|(lost, _)| *lost).map(|(_, loss)| *loss).collect();
            if !losses.is_empty() {
                console::note(format!("note: an ONNX export {}; training what is there", losses.join(" and ")));
            }
        } else if has_extension(name, "pt2") && !drops && has(|op| matches!(op, "addmm" | "convolution")) {
            console::note(
                "note: an export that is decomposed in eval mode has lost any dropout; training what is there",
            );
        }
        if normalises && !self.freezing.trainable.is_empty() && !self.freezing.freeze_statistics {
            console::note(
                "note: as in PyTorch, BatchNorm updates its statistics in frozen layers too; --freeze-statistics keeps \
                 them, and is faster",
            );
        }
    }
}

/// `1200`, or `10 of 1200` if some are frozen.
pub fn parameter_count(model: &dyn Module) -> String {
    let parameters = model.parameters();
    let all: usize = parameters.iter().map(Tensor::numel).sum();
    let trained: usize = parameters.iter().filter(|parameter| parameter.requires_grad()).map(Tensor::numel).sum();
    if trained == all { all.to_string() } else { format!("{trained} of {all}") }
}
