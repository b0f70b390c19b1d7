//! `drupe inspect`: what a model takes, holds and costs.

use std::collections::BTreeMap;
use std::num::NonZero;
use std::path::PathBuf;

use drupe::internal::{Estimate, estimate, fused_outline, outline, shortened, widened};
use drupe::model::{Metadata, Model, Port, load_weights};
use drupe::nn::{Module, StateDict};
use drupe::{Device, Result, Tensor};
use serde_json::{Value, json};

use crate::bench::example_inputs;
use crate::compute::{Compute, placement, report_fallbacks};
use crate::console::{self, bytes};
use crate::files::{about, check_writable, has_extension};
use crate::kernels;
use crate::network::Network;

/// Characters of a metadata value that are shown to people. JSON has it all.
const SHOWN: usize = 160;

#[derive(clap::Args)]
pub struct Inspect {
    /// A .pt2, .onnx or .drupe file, the name of a built-in model, or a file of weights alone.
    model: PathBuf,
    /// List the kernels that the device would run.
    #[arg(long)]
    plan: bool,
    /// With --plan on the GPU, print the WGSL of each pipeline, or of those with these numbers.
    #[arg(long, value_name = "PIPELINE", requires = "plan", num_args = 0.., value_delimiter = ',', require_equals = true)]
    source: Option<Vec<usize>>,
    /// List the parameters and buffers, under the names that --weights and --trainable match.
    #[arg(long)]
    tensors: bool,
    /// Draw the layers and their shapes, into an .svg or a Graphviz .dot file.
    #[arg(long, value_name = "FILE")]
    graph: Option<PathBuf>,
    /// With --graph, draw the kernels that the layers are fused into.
    #[arg(long, requires = "graph")]
    fused: bool,
    /// The batch size to count for [default: the model's own].
    #[arg(long, value_name = "N")]
    batch_size: Option<NonZero<usize>>,
    #[command(flatten)]
    compute: Compute,
}

impl Inspect {
    pub fn execute(self) -> Result<()> {
        if let Some(path) = &self.graph {
            if !has_extension(path, "svg") && !has_extension(path, "dot") {
                refuse!("--graph writes .svg and .dot files; end the name of {} in one of those", path.display());
            }
            check_writable(path)?;
        }
        let device = self.compute.device()?;
        let mut network = match Network::open(&self.model, None, &device) {
            Ok(network) => network,
            Err(fault) if self.plan || self.graph.is_some() => return Err(fault),
            // Of a file of weights, the reader of models says only that it is one.
            Err(fault) if fault.to_string().contains("(see --weights)") => {
                return self.list_tensors(&load_weights(&self.model)?);
            }
            Err(fault) => return self.list_tensors(&load_weights(&self.model).map_err(|_| fault)?),
        };
        if self.batch_size.zip(network.fixed_batch()).is_some_and(|(asked, fixed)| asked.get() != fixed) {
            network.free_batch();
        }
        let model = network.model;
        self.compute.apply_precision(&model, &device).map_err(about(&self.model))?;
        let inputs = example_inputs(&model, self.batch_size.map(NonZero::get))?;
        let inputs: Vec<_> = inputs.iter().collect();
        let estimate = estimate(&model, &inputs).map_err(about(&self.model))?;
        self.summarize(&model, &inputs, &estimate, &device)?;
        if self.tensors {
            self.list_tensors(&model.state_dict())?;
        }
        if self.plan {
            self.list_kernels(&estimate)?;
        }
        self.source.iter().try_for_each(|numbers| self.print_sources(&estimate, numbers))?;
        report_fallbacks(&device);
        let Some(path) = &self.graph else { return Ok(()) };
        let examples = example_inputs(&model, None)?;
        (if self.fused { fused_outline } else { outline })(&model, &Vec::from_iter(&examples))?.save(path)?;
        console::note(format!("drew the {} in {}", if self.fused { "kernels" } else { "layers" }, path.display()));
        Ok(())
    }

    fn summarize(&self, model: &Model, inputs: &[&Tensor], estimate: &Estimate, device: &Device) -> Result<()> {
        let &Estimate { weight_bytes, arena_bytes, port_bytes, .. } = estimate;
        let all = widened(model)?.parameters();
        let parameters: usize = all.iter().map(Tensor::numel).sum();
        let flops: u64 = estimate.run.iter().map(|step| step.flops).sum();
        let peak = weight_bytes + arena_bytes + port_bytes;
        let shapes: Vec<_> = inputs.iter().map(|input| input.shape()).collect();
        let metadata = entries(model.metadata());
        let ports = |ports: &[Port]| -> Vec<_> {
            let port =
                |port: &Port| json!({"name": port.name(), "dtype": port.dtype().to_string(), "shape": port.dims()});
            ports.iter().map(port).collect()
        };
        let (device, reason) = placement(device);
        let object = json!({
            "event": "model", "model": self.model.to_string_lossy(), "inputs": ports(model.inputs()),
            "outputs": ports(model.outputs()), "parameters": parameters, "input_shapes": shapes,
            "device": device, "device_reason": reason, "flops": flops, "dispatches": estimate.run.len(), "peak_bytes": peak,
            "weight_bytes": weight_bytes, "arena_bytes": arena_bytes, "metadata": metadata,
            "precision": model.precision().to_string(),
        });

        let mut rows: Vec<_> = model.inputs().iter().map(|port| ("input", port.to_string())).collect();
        rows.extend(model.outputs().iter().map(|port| ("output", port.to_string())));
        let shapes = shapes.iter().map(|shape| format!("{shape:?}")).collect::<Vec<_>>().join(", ");
        let [peak, weights, arena, rest] = [peak, weight_bytes, arena_bytes, port_bytes].map(bytes);
        rows.extend([
            ("parameters", format!("{} in {} tensors", grouped(parameters as u64), all.len())),
            ("FLOPs", format!("{} in matmuls and convolutions, for {shapes}", grouped(flops))),
            ("peak memory", format!("{peak}: weights {weights}, arena {arena}, inputs and outputs {rest}")),
            ("precision", model.precision().to_string()),
            ("plan", format!("{} kernels on {device}", estimate.run.len())),
        ]);
        rows.extend(reason.map(|reason| ("auto", reason)));
        rows.extend(metadata.iter().map(|(key, value)| {
            let count = value.as_array().map_or_else(String::new, |items| format!("{} of ", items.len()));
            ("metadata", format!("{key}: {count}{}", shortened(&value.to_string(), SHOWN)))
        }));
        let lines: Vec<_> = rows.iter().map(|(title, text)| format!("{title:12} {text}")).collect();
        console::report(self.compute.json, object, lines.join("\n"))
    }

    fn list_tensors(&self, state: &StateDict) -> Result<()> {
        state.iter().try_for_each(|(name, tensor)| {
            let (dtype, shape) = (tensor.dtype().to_string(), tensor.shape());
            let object = json!({"event": "tensor", "name": name, "dtype": dtype, "shape": shape});
            console::report(self.compute.json, object, format!("tensor       {name}: {dtype} {shape:?}"))
        })
    }

    /// Those that prepare the weights run once, and the others for each input.
    fn list_kernels(&self, estimate: &Estimate) -> Result<()> {
        for (phase, steps) in [("prepare", &estimate.prepare), ("run", &estimate.run)] {
            for (index, step) in steps.iter().enumerate() {
                let object = json!({"event": "kernel", "phase": phase, "name": step.name, "flops": step.flops});
                let flops = if step.flops > 0 { grouped(step.flops) } else { String::new() };
                let mut text = format!("{phase:7} {index:4} {flops:>15}  {}", step.name);
                text.extend(step.shader.iter().flat_map(kernels::describe).map(|line| format!("\n{:32}{line}", "")));
                console::report(self.compute.json, kernels::with_shader(object, step), text)?;
            }
        }
        Ok(())
    }

    /// With no numbers, all of them.
    fn print_sources(&self, estimate: &Estimate, numbers: &[usize]) -> Result<()> {
        let shaders = estimate.prepare.iter().chain(&estimate.run).filter_map(|step| step.shader.as_ref());
        let sources: BTreeMap<_, _> = shaders.map(|shader| (shader.pipeline, &*shader.source)).collect();
        if sources.is_empty() {
            refuse!("only the GPU's kernels have a source, and this plan has none; pass --device gpu");
        }
        if let Some(number) = numbers.iter().find(|number| !sources.contains_key(number)) {
            refuse!("the plan has no pipeline {number}; --plan lists each kernel's");
        }
        sources.iter().filter(|(number, _)| numbers.is_empty() || numbers.contains(number)).try_for_each(
            |(number, source)| {
                let object = json!({"event": "source", "pipeline": number, "wgsl": source});
                console::report(self.compute.json, object, format!("\n// ---- pipeline {number}\n{source}"))
            },
        )
    }
}

fn entries(metadata: &Metadata) -> serde_json::Map<String, Value> {
    let value = |key| match (metadata.text(key), metadata.texts(key)) {
        (Some(text), _) => json!(text),
        (_, Some(texts)) => json!(texts),
        _ => json!(metadata.numbers(key)),
    };
    metadata.keys().map(|key| (key.to_owned(), value(key))).collect()
}

/// A number with commas between its thousands.
fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", grouped(number / 1000), number % 1000) }
}
