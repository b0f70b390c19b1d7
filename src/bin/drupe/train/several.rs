//! `drupe train` for a model with several inputs. A sample's inputs travel as one row of floats, and are parted again
//! inside the step.

use std::path::Path;

use drupe::data::{Array, Dataset, Npz};
use drupe::model::{Model, Port};
use drupe::nn::{Forward, Module, Visitor};
use drupe::{DType, Device, Result, Tensor, no_grad};

use super::adapt::{Targets, parameter_count};
use super::{Lesson, Train, check_fills};
use crate::files::{about, has_extension};
use crate::network::Network;

/// An f32 holds each integer up to this size.
const MAX_INTEGER: i64 = 1 << 24;

impl Train {
    pub(super) fn train_on_several(&self, mut network: Network, name: &Path, device: &Device) -> Result<()> {
        let source = &self.source;
        let (mut data, shapes) = read(&source.data, network.model.inputs())?;
        let mut validation = None;
        if let Some(path) = &source.val {
            let (held_out, other) = read(path, network.model.inputs())?;
            if other != shapes {
                refuse!("{} has samples of the shapes {other:?}, and the training data {shapes:?}", path.display());
            }
            validation = Some(held_out);
        } else if let Some(share) = source.val_split.filter(|&share| share > 0.0) {
            let (train, held_out) = data.split(share, self.seed).map_err(about(&source.data))?;
            (data, validation) = (train, Some(held_out));
        }
        let loss = self.loss_for(Some(&network), &data, false);
        let batch_size =
            self.adapt(&mut network, name, &Targets { data: &data, loss, classes: &[], in_folders: false })?;

        let model = Parted { model: &network.model, shapes };
        let prepare = |data: Dataset| {
            check_fills(&network, data.len(), batch_size)?;
            let rows = Tensor::zeros(&[batch_size.min(data.len()), data.input_shape()[0]]);
            let output = no_grad(|| model.try_forward(&rows))?;
            if output.shape().first() != rows.shape().first() {
                refuse!("the model's first output has shape {:?}, not one row for each sample", output.shape());
            }
            let targets = loss.targets(&data, &output.shape()[1..])?;
            data.with_targets(targets)
        };
        let data = prepare(data).map_err(about(&source.data))?;
        let validation = validation.map(prepare).transpose().map_err(about(source.judged_path()))?;
        let lesson = Lesson::new(name, &network, &data, validation.as_ref(), loss, batch_size);
        lesson.announce(&parameter_count(&model), device);
        self.fit(&model, &lesson, device)?;
        self.finish(&mut network, loss, device)
    }
}

/// The samples of an `.npz` with an array for each input, and the shape of each input for one sample.
fn read(path: &Path, ports: &[Port]) -> Result<(Dataset, Vec<Vec<usize>>)> {
    let names = ports.iter().map(Port::name).collect::<Vec<_>>().join(", ");
    if !has_extension(path, "npz") {
        refuse!("the model takes {} inputs; give --data an .npz with the arrays {names}, and targets y", ports.len());
    }
    let mut file = Npz::open(path)?;
    let is_target =
        |name: &&str| file.names().iter().any(|n| n == name) && ports.iter().all(|port| port.name() != *name);
    let Some(target) = ["y", "labels"].into_iter().find(is_target) else {
        refuse!("{} needs its targets in an array y or labels, beside the inputs {names}", path.display());
    };
    let targets = file.read(target)?;
    let arrays = ports.iter().map(|port| file.read(port.name())).collect::<Result<Vec<_>>>()?;
    for (array, port) in arrays.iter().zip(ports) {
        let is_cut = array.dtype().is_float() && !port.dtype().is_float();
        if array.shape().is_empty() || array.shape().first() != targets.shape().first() || is_cut {
            refuse!("{}: {array:?} does not fit the input {port}, with a row for each target", path.display());
        }
    }
    let shapes = arrays.iter().map(|array| array.shape()[1..].to_vec()).collect();
    let joined = move |row: usize| {
        let mut values = Vec::new();
        for part in arrays.iter().map(|array| array.select(&[row], array.dtype())) {
            let exact = |number: &i64| (-MAX_INTEGER..=MAX_INTEGER).contains(number);
            if !part.dtype().is_float() && !part.to_vec::<i64>().iter().all(exact) {
                refuse!("sample {row} has an integer above {MAX_INTEGER}, the limit for a model with several inputs");
            }
            values.extend(part.to_vec::<f32>());
        }
        let width = values.len();
        Array::from_vec(values, &[width])
    };
    Ok((Dataset::from_fn(targets, joined).map_err(about(path))?, shapes))
}

/// From joined rows to the model's first output.
struct Parted<'a> {
    model: &'a Model,
    shapes: Vec<Vec<usize>>,
}

impl Parted<'_> {
    fn try_forward(&self, rows: &Tensor) -> Result<Tensor> {
        let widths: Vec<usize> = self.shapes.iter().map(|shape| shape.iter().product()).collect();
        let parts = rows.split_sizes(&widths, 1).into_iter().zip(&self.shapes).zip(self.model.inputs());
        let input = |((part, shape), port): ((Tensor, &Vec<usize>), &Port)| {
            part.reshape(&[&rows.shape()[..1], shape].concat()[..]).to_dtype(port.dtype())
        };
        let inputs: Vec<Tensor> = parts.map(input).collect();
        Ok(self.model.try_forward(&Vec::from_iter(&inputs))?.swap_remove(0).to_dtype(DType::F32))
    }
}

impl Module for Parted<'_> {
    fn visit(&self, visitor: &mut Visitor) {
        self.model.visit(visitor);
    }
}

impl Forward for Parted<'_> {
    fn forward(&self, rows: &Tensor) -> Tensor {
        self.try_forward(rows).unwrap_or_else(|error| drupe::internal::mistake(error.to_string()))
    }
}
