//! Running samples through the model, whole or in batches.

use std::collections::HashMap;
use std::num::NonZero;
use std::thread;

use drupe::data::Array;
use drupe::internal::uploaded;
use drupe::model::{Model, Port};
use drupe::nn::Module;
use drupe::{DType, Device, Result, Tensor, no_grad};

use super::excerpt::spread;
use super::feed::{Input, Samples, say};
use super::show::Place;
use super::sink::Sink;
use crate::console;
use crate::network::LOSS;

/// Unless asked, a batch has about this many input values, which keeps its activations small on any board.
const BATCH_VALUES: usize = 1 << 18;
const BATCH_ROWS: usize = 256;
/// An imported model's first axis may be time, or anything. Inputs of up to this many values are never split along it.
const WHOLE_VALUES: usize = 1 << 22;

pub struct Batcher<'a> {
    model: &'a Model,
    /// The model's device, if it is a GPU.
    gpu: Option<Device>,
    asked: Option<usize>,
    /// Whether the model takes inputs of these shapes.
    accepted: HashMap<Vec<Vec<usize>>, bool>,
}

impl<'a> Batcher<'a> {
    pub fn new(model: &'a Model, asked: Option<NonZero<usize>>) -> Self {
        let gpu = model.state_dict().first().map(|(_, tensor)| tensor.device()).filter(Device::is_gpu);
        Self { model, gpu, asked: asked.map(NonZero::get), accepted: HashMap::new() }
    }

    /// The batch size, fixed or free, if all inputs and outputs have it as their first axis.
    fn shared_axis(&self) -> Option<Option<usize>> {
        let batch = *self.model.inputs().first()?.dims().first()?;
        let mut ports = self.model.inputs().iter().chain(self.model.outputs());
        ports.all(|port| port.dims().first() == Some(&batch)).then_some(batch)
    }

    /// From the values of one picture to the number of pictures to gather for a batch.
    pub fn pictures(&self) -> impl Fn(usize) -> usize + Send + use<> {
        let given = self.shared_axis().map_or(Some(1), |fixed| fixed.or(self.asked));
        move |values| given.unwrap_or((4 * BATCH_VALUES / values.max(1)).clamp(1, BATCH_ROWS))
    }

    pub fn run(&mut self, samples: &Samples, sink: &mut Sink) -> Result<()> {
        let model = self.model;
        let ports = model.inputs();
        let run = |inputs: &[Tensor]| {
            model.run(&Vec::from_iter(inputs))?.iter().map(Array::from_tensor).collect::<Result<Vec<_>>>()
        };
        let place = |first_row, alone| Place {
            origin: &samples.origin,
            shots: &samples.shots,
            window: samples.window,
            first_row,
            alone,
        };
        let Some((count, size)) = self.batching(samples) else {
            return sink.take(samples, &place(0, true), run(&tensors(ports, samples, None)?)?, None);
        };
        let batch = |first_row: usize| {
            // A short last batch is filled with its last sample, so that one plan serves for all.
            let rows: Vec<usize> = (first_row..first_row + size).map(|row| row.min(count - 1)).collect();
            tensors(ports, samples, (size != count).then_some(&rows))
        };
        let mut ahead = None;
        for first_row in (0..count).step_by(size).take_while(|_| !console::reader_left()) {
            let inputs = ahead.take().unwrap_or_else(|| batch(first_row))?;
            let real: Vec<usize> = (0..size.min(count - first_row)).collect();
            let mut outputs = thread::scope(|scope| {
                // While the GPU works, the cores are free to bring it the next batch.
                let next = self.gpu.as_ref().filter(|_| first_row + size < count).map(|gpu| {
                    scope.spawn(move || Ok(batch(first_row + size)?.into_iter().map(|x| uploaded(x, gpu)).collect()))
                });
                let outputs = run(&inputs);
                ahead = next.map(|next| next.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
                outputs
            })?;
            if let Some(odd) = outputs.iter().find(|output| output.shape().first() != Some(&size)) {
                if size == count {
                    return sink.take(samples, &place(0, true), outputs, None);
                }
                refuse!("{size} samples gave an output of shape {:?}; pass --batch-size {count}", odd.shape());
            }
            if real.len() < size {
                outputs = outputs.iter().map(|output| output.select(&real, output.dtype())).collect();
            }
            sink.take(samples, &place(first_row, count == 1), outputs, Some(real.len()))?;
        }
        Ok(())
    }

    /// The inputs of whole batches that hold about `limit` of the samples, spread evenly over them.
    pub fn excerpt(&mut self, samples: &Samples, limit: usize) -> Result<Vec<Vec<Tensor>>> {
        let Some((count, size)) = self.batching(samples) else {
            return Ok(vec![tensors(self.model.inputs(), samples, None)?]);
        };
        let rows: Vec<usize> = spread(count, limit.min(count).next_multiple_of(size)).collect();
        rows.chunks(size).map(|rows| tensors(self.model.inputs(), samples, Some(rows))).collect()
    }

    /// The number of samples and the batch size, if all inputs and outputs have a row for each sample. If not, or if
    /// the shapes are wrong, the model is given the arrays whole.
    fn batching(&mut self, samples: &Samples) -> Option<(usize, usize)> {
        let model = self.model;
        let shapes = || samples.inputs.iter().map(|input| input.array.shape());
        let count = *shapes().next().filter(|shape| !shape.contains(&0))?.first()?;
        let fixed = self.shared_axis()?;
        let fits = |(shape, port): (&[usize], &Port)| {
            let dims = port.dims();
            let rest_fits = || dims.iter().zip(shape).skip(1).all(|(dim, &len)| dim.is_none_or(|dim| dim == len));
            shape.first() == Some(&count) && shape.len() == dims.len() && rest_fits()
        };
        if !shapes().zip(model.inputs()).all(fits) {
            return None;
        }
        // A token stands for a whole vector.
        let weights = model.inputs().iter().map(|port| if port.dtype() == DType::I64 { 64 } else { 1 });
        let values: usize =
            shapes().zip(weights).map(|(shape, weight)| weight * shape[1..].iter().product::<usize>()).sum();
        let in_doubt = model.metadata().text(LOSS).is_none() && samples.targets.is_none() && samples.table.is_none();
        let whole = !samples.shots.is_empty() || (in_doubt && values.saturating_mul(count) <= WHOLE_VALUES);
        let most =
            self.asked.unwrap_or(if whole { count } else { (BATCH_VALUES / values.max(1)).clamp(1, BATCH_ROWS) });
        let even = count.div_ceil(count.div_ceil(most));
        // A free batch size may have bounds. The one that the model was exported with is always within them.
        let exported = model.inputs()[0].example_shape()[0].max(1);
        let batch = |size: usize| Vec::from_iter(shapes().map(|shape| [&[size], &shape[1..]].concat()));
        let accepts = |shapes: &Vec<Vec<usize>>| {
            let zeros = |(shape, port): (&Vec<usize>, &Port)| Tensor::zeros(shape).to_dtype(port.dtype());
            let inputs: Vec<_> = shapes.iter().zip(model.inputs()).map(zeros).collect();
            no_grad(|| model.try_forward(&inputs.iter().collect::<Vec<_>>())).is_ok()
        };
        let mut takes = |size: usize| *self.accepted.entry(batch(size)).or_insert_with_key(accepts);
        // If it takes neither, the fault is in another axis, and the error should not show a batch that was filled up.
        let free = fixed.is_none() && even != exported && (takes(even) || !takes(exported));
        if free && in_doubt && self.asked.is_none() && even < count {
            say(format!(
                "note: running {even} rows at a time; if they are not separate samples, pass --batch-size {count}"
            ));
        }
        Some((count, if free { even } else { exported }))
    }
}

fn tensors(ports: &[Port], samples: &Samples, rows: Option<&[usize]>) -> Result<Vec<Tensor>> {
    samples.inputs.iter().zip(ports.iter().cycle()).map(|(input, port)| tensor(input, port, rows)).collect()
}

/// Some rows of an input, or all of it, scaled and in the type that the model takes.
fn tensor(input: &Input, port: &Port, rows: Option<&[usize]>) -> Result<Tensor> {
    let Input { array, scaling } = input;
    // Floats are never rounded to integers: the model refuses them.
    let dtype = if array.dtype().is_float() { array.dtype() } else { port.dtype() };
    let has_rows = !array.shape().is_empty() && !array.shape().contains(&0);
    let array = match (scaling.as_ref().filter(|_| has_rows && port.dtype().is_float()), rows) {
        (Some(scaling), Some(rows)) => return Ok(scaling.apply(array, rows)?.into_tensor()),
        (Some(scaling), None) => return Ok(scaling.apply(array, &Vec::from_iter(0..array.shape()[0]))?.into_tensor()),
        (None, Some(rows)) => array.select(rows, dtype),
        (None, None) => array.clone(),
    };
    Ok(if array.dtype() == dtype { array.into_tensor() } else { array.into_tensor().to_dtype(dtype) })
}
