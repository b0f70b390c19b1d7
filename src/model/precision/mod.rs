//! Inference in f16 and int8: the setting, the ranges that int8 needs, and weights that are stored in fewer bits.

mod calibrate;
mod histogram;
mod narrow;

use std::collections::{HashMap, HashSet};

use super::program::{Argument, Id, Instruction, Item, Program};
use super::{Metadata, Model};
use crate::error::bail;
use crate::tensor::{Flag, records_gradients};
use crate::{Precision, Result};

/// Marks the input of a product with the range of its values.
pub const RANGE: &str = "drupe.range";
/// Makes f32 of a weight that is stored in fewer bits.
const WIDEN: &str = "drupe.widen";
/// The key in a file's metadata. Saved files have it, so it never changes.
const KEY: &str = "drupe.precision";

/// A precision that traces depend on.
pub struct Setting {
    f16: Flag,
    int8: Flag,
}

impl Setting {
    pub fn new(precision: Precision) -> Self {
        Self { f16: Flag::new(precision == Precision::F16), int8: Flag::new(precision == Precision::Int8) }
    }

    /// Takes the setting out of a file's metadata.
    pub fn take_from(metadata: &mut Metadata) -> Result<Self> {
        let name = metadata.text(KEY).unwrap_or("f32");
        let Some(precision) = Precision::named(name) else {
            bail!(Unsupported, "this version of drupe has no precision {name:?}; update drupe");
        };
        metadata.remove(KEY);
        Ok(Self::new(precision))
    }

    /// The metadata to save.
    pub fn added_to(&self, metadata: &Metadata) -> Metadata {
        let mut metadata = metadata.clone();
        match self.get() {
            Precision::F32 => metadata.remove(KEY),
            precision => metadata.set_text(KEY, precision.to_string()),
        }
        metadata
    }

    fn get(&self) -> Precision {
        match (self.f16.get(), self.int8.get()) {
            (_, true) => Precision::Int8,
            (true, _) => Precision::F16,
            _ => Precision::F32,
        }
    }
}

impl Model {
    /// The precision of its inference.
    pub fn precision(&self) -> Precision {
        self.precision.get()
    }

    /// Lets inference on the CPU compute in `precision`: [`run`](Self::run), and a [compiled](crate::compile()) body
    /// that calls the model in eval mode under [`no_grad`](crate::no_grad). Training and the GPU stay in f32.
    /// [`save`](Self::save) keeps the setting.
    ///
    /// # Errors
    /// For [`Precision::Int8`], if the model has not been [calibrated](Self::calibrate).
    pub fn set_precision(&self, precision: Precision) -> Result<()> {
        if precision == Precision::Int8 && !self.is_calibrated() {
            bail!(
                Input,
                "int8 needs a calibrated model; make one with `drupe convert MODEL -o FILE --precision int8 \
                 --calibrate DATA`, or with Model::calibrate"
            );
        }
        self.precision.f16.set(precision == Precision::F16);
        self.precision.int8.set(precision == Precision::Int8);
        Ok(())
    }

    /// Makes it a plain f32 model, ready for training or for other weights: [narrowed](Self::narrowed) weights become
    /// f32 parameters under their own names, and the calibration, which holds only for these weights, is dropped.
    /// What rounding took from the weights stays lost.
    ///
    /// # Errors
    /// If a file's narrowed weights are damaged. The model is then unchanged.
    pub fn restore_f32(&mut self) -> Result<()> {
        let (mut program, stored) = self.widened_parts()?;
        forget_ranges(&mut program);
        *self = self.with(program, stored)?;
        self.set_precision(Precision::F32)
    }

    pub(crate) fn is_calibrated(&self) -> bool {
        self.op_names().any(|op| op == RANGE)
    }

    pub(crate) fn is_narrowed(&self) -> bool {
        self.op_names().any(|op| op == WIDEN)
    }

    /// The precision of a pass that starts now.
    pub(super) fn precision_for(&self, training: bool) -> Result<Precision> {
        if training && self.is_narrowed() {
            bail!(Input, "the model's weights are stored in f16 or 8 bits, and cannot learn; call restore_f32 first");
        }
        Ok(match self.precision() {
            Precision::F32 => Precision::F32,
            _ if training || records_gradients() => Precision::F32,
            precision => precision,
        })
    }
}

/// Takes out the marks, and has their readers read what they marked.
fn forget_ranges(program: &mut Program) {
    let mut marked = HashMap::new();
    let unmarked = |marked: &HashMap<Id, Item>, item: &Item| match item {
        Item::Value(id) => marked.get(id).cloned(),
        _ => None,
    };
    program.instructions.retain(|instruction| {
        let (RANGE, Some(Argument::One(source)), &[id]) =
            (instruction.op.as_str(), instruction.argument("self"), &instruction.outputs[..])
        else {
            return true;
        };
        marked.insert(id, unmarked(&marked, source).unwrap_or_else(|| source.clone()));
        false
    });
    replace_items(program, |item| unmarked(&marked, item));
}

/// Rewrites each argument and output for which `replacement` has another.
fn replace_items(program: &mut Program, replacement: impl Fn(&Item) -> Option<Item>) {
    let arguments = program.instructions.iter_mut().flat_map(|instruction| &mut instruction.arguments);
    let items = arguments.flat_map(|(_, argument)| match argument {
        Argument::One(item) => std::slice::from_mut(item),
        Argument::List(items) => items,
    });
    for item in items.chain(program.outputs.iter_mut().map(|(_, item)| item)) {
        if let Some(new) = replacement(item) {
            *item = new;
        }
    }
}

/// Numbers for new values. A file may use any, so they fill its gaps.
fn unused_ids(program: &Program) -> impl Iterator<Item = Id> + use<> {
    let results = program.instructions.iter().flat_map(|Instruction { outputs, .. }| outputs);
    let used: HashSet<Id> = program.inputs.iter().map(|(_, id)| id).chain(results).copied().collect();
    (0..Id::MAX).filter(move |id| !used.contains(id))
}
