//! Where each batch's outputs go: to the screen or a file, and into the summary.

use std::path::Path;

use drupe::data::{Array, Npz};
use drupe::internal::{read_npy, to_npy};
use drupe::model::Port;
use drupe::{DType, Result};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Run;
use super::canvas::Canvas;
use super::csv::Sheet;
use super::feed::Samples;
use super::sharing::Harvest;
use super::show::{self, Place};
use super::sights::Sights;
use super::task::Task;
use crate::console;
use crate::files::has_extension;
use crate::train::task::Loss;

pub struct Sink<'a> {
    command: &'a Run,
    ports: &'a [Port],
    loss: Option<Loss>,
    /// The class names, perhaps none, if the model is a classifier.
    labels: Option<Vec<String>>,
    /// The name, mean and deviation of a table's target that was standardised.
    quantity: Option<(&'a str, (f64, f64))>,
    /// The batches of each output, for `-o`.
    kept: Vec<Vec<Array>>,
    sheet: Option<Sheet>,
    sights: Sights<'a>,
    tally: Tally,
}

/// How the answers compare with the targets that are known.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Tally {
    samples: usize,
    right: usize,
    /// Sums over the samples of each one's mean error.
    absolute: f64,
    squared: f64,
}

impl<'a> Sink<'a> {
    pub fn new(
        command: &'a Run,
        ports: &'a [Port],
        loss: Option<Loss>,
        labels: Option<Vec<String>>,
        quantity: Option<(&'a str, (f64, f64))>,
        sights: Sights<'a>,
    ) -> Self {
        let sheet = command.output.as_deref().and_then(|path| Sheet::for_file(path, command.inputs.len() == 1));
        Self {
            command,
            ports,
            loss,
            labels,
            quantity,
            kept: vec![Vec::new(); ports.len()],
            sheet,
            sights,
            tally: Tally::default(),
        }
    }

    /// `rows` is the number of samples, if the outputs have a row for each.
    pub fn take(
        &mut self,
        samples: &Samples,
        place: &Place,
        mut outputs: Vec<Array>,
        rows: Option<usize>,
    ) -> Result<()> {
        let saves = self.command.output.is_some() && self.sheet.is_none() && self.sights.canvas.is_none();
        if self.sights.task != Task::Other && !samples.shots.is_empty() && !saves {
            return self.sights.take(samples, place, &outputs, self.sheet.as_mut());
        }
        if let (Some((_, (mean, std))), Some(output)) = (self.quantity, outputs.first_mut()) {
            *output = mapped(output, |value| (mean + std * f64::from(value)) as f32)?;
        }
        let scores = self.labels.as_ref().map(|_| self.class_scores(&outputs[0])).transpose()?;
        if let (Some(targets), Some(output), Some(_)) = (&samples.targets, outputs.first(), rows)
            && targets.shape().first() == samples.inputs[0].array.shape().first()
        {
            self.judge(targets, place.first_row, scores.as_ref().unwrap_or(output));
        }
        if saves {
            self.kept.iter_mut().zip(outputs).for_each(|(kept, output)| kept.push(output));
            return Ok(());
        }
        if let (Some(Loss::BceWithLogits), Some(output)) = (self.loss, outputs.first_mut()) {
            *output = mapped(output, sigmoid)?;
        }
        let (json, ports) = (self.command.compute.json, self.ports.iter().map(Port::name));
        let named: Vec<_> = ports.map(|name| self.quantity.map_or(name, |(name, _)| name)).zip(outputs).collect();
        match (&mut self.sheet, scores.zip(self.labels.as_ref())) {
            (Some(sheet), Some((scores, labels))) => sheet.add_classes(samples, place, &scores, labels),
            (Some(sheet), None) => sheet.add_values(samples, place, &named, rows),
            (None, Some((scores, labels))) => {
                show::classes(json, &Place { alone: place.alone && scores.shape()[0] == 1, ..*place }, &scores, labels)
            }
            (None, None) => show::values(json, place, &named, rows),
        }
    }

    /// A score for each class. One output for yes or no becomes two probabilities.
    fn class_scores(&self, output: &Array) -> Result<Array> {
        let Some(loss) = self.loss.filter(|loss| loss.is_binary()) else { return Ok(output.clone()) };
        let yes =
            output.to_vec::<f32>().into_iter().map(|value| if loss == Loss::Bce { value } else { sigmoid(value) });
        Array::from_vec(yes.flat_map(|yes| [1.0 - yes, yes]).collect(), &[output.shape()[0], 2])
    }

    /// Counts right classes, or sums the errors of a model that was trained for quantities.
    fn judge(&mut self, targets: &Array, first_row: usize, answers: &Array) {
        let rows: Vec<usize> = (first_row..first_row + answers.shape()[0]).collect();
        let (targets, answers) = (targets.select(&rows, DType::F32).to_vec::<f32>(), answers.to_vec::<f32>());
        let quantities = self.loss.is_some_and(|loss| !loss.is_binary() && !loss.is_multiclass());
        let [targets, answers] = [&targets, &answers].map(|values| values.chunks((values.len() / rows.len()).max(1)));
        for (target, answer) in targets.zip(answers).filter(|(target, _)| !target.iter().any(|value| value.is_nan())) {
            if self.labels.is_some() {
                let class = match *target {
                    [class] if class.fract() == 0.0 => class,
                    [_, _, ..] if target.len() == answer.len() => show::ranked(target)[0] as f32,
                    _ => continue,
                };
                self.tally.right += usize::from(show::ranked(answer)[0] as f32 == class);
            } else if quantities && target.len() == answer.len() {
                for error in target.iter().zip(answer).map(|(target, answer)| f64::from(target - answer)) {
                    self.tally.absolute += error.abs() / target.len() as f64;
                    self.tally.squared += error * error / target.len() as f64;
                }
            } else {
                continue;
            }
            self.tally.samples += 1;
        }
    }

    /// What has been kept, for rank 0.
    pub fn harvest(&mut self, failed: usize) -> Harvest {
        let outputs = self.kept.iter().map(|batches| batches.iter().map(to_npy).collect()).collect();
        let rows = self.sheet.take().map(Sheet::into_rows).unwrap_or_default();
        Harvest { outputs, rows, tally: self.tally, failed, ..Harvest::default() }
    }

    /// Adds what another rank has kept.
    pub fn add(&mut self, Harvest { outputs, rows, tally, .. }: Harvest) -> Result<()> {
        for (kept, batches) in self.kept.iter_mut().zip(outputs) {
            kept.extend(batches.iter().map(|bytes| read_npy(&mut &bytes[..])).collect::<Result<Vec<_>>>()?);
        }
        self.tally.samples += tally.samples;
        self.tally.right += tally.right;
        self.tally.absolute += tally.absolute;
        self.tally.squared += tally.squared;
        self.sheet.as_mut().map_or(Ok(()), |sheet| sheet.add_rows(&rows))
    }

    pub fn finish(mut self) -> Result<()> {
        match (&self.command.output, self.sheet.take()) {
            (Some(path), Some(sheet)) => sheet.save(path)?,
            (Some(path), None) => self.sights.canvas.as_ref().map_or_else(|| self.save(path), Canvas::finish)?,
            (None, _) => {}
        }
        let (json, Tally { samples, right, absolute, squared }) = (self.command.compute.json, self.tally);
        if samples == 0 {
            return Ok(());
        }
        if self.labels.is_none() {
            let (mae, rmse) = ((absolute / samples as f64) as f32, (squared / samples as f64).sqrt() as f32);
            let text = format!("mean absolute error {mae}, root mean square error {rmse} ({samples} samples)");
            let [mae, rmse] = [mae, rmse].map(console::number);
            return console::report(
                json,
                json!({"event": "summary", "samples": samples, "mae": mae, "rmse": rmse}),
                text,
            );
        }
        let accuracy = right as f64 / samples as f64;
        let text = format!("accuracy {:.2}% ({right} of {samples})", 100.0 * accuracy);
        console::report(json, json!({"event": "summary", "samples": samples, "accuracy": accuracy}), text)
    }

    fn save(&self, path: &Path) -> Result<()> {
        let mut arrays: Vec<(String, Array)> = Vec::new();
        for (position, (port, parts)) in self.ports.iter().zip(&self.kept).enumerate() {
            let taken = port.name().is_empty() || arrays.iter().any(|(name, _)| name == port.name());
            let name = if taken { format!("{}_{position}", port.name()) } else { port.name().to_owned() };
            arrays.push((name, if let [whole] = &parts[..] { whole.clone() } else { Array::concat(parts)? }));
        }
        if has_extension(path, "npy") {
            arrays[0].1.save(path)?
        } else {
            Npz::save(path, &arrays)?
        }
        let listed: Vec<_> = arrays.iter().map(|(name, array)| format!("{name} {array:?}")).collect();
        console::note(format!("wrote {}: {}", path.display(), listed.join(", ")));
        Ok(())
    }
}

fn mapped(array: &Array, function: impl Fn(f32) -> f32) -> Result<Array> {
    Array::from_vec(array.to_vec::<f32>().into_iter().map(function).collect(), array.shape())
}

fn sigmoid(logit: f32) -> f32 {
    1.0 / (1.0 + (-logit).exp())
}
