//! Models.

use std::collections::BTreeSet;
use std::ffi::{CString, c_char};
use std::sync::{Arc, Mutex};

use super::boundary::{Made, Out, Status, Text, array, c_text, free, give, guarded, making, needed};
use super::device;
use super::tensor::{Given, code_of, making_all, tensors};
use crate::error::bail;
use crate::graph::lock;
use crate::model::keys::LABELS;
use crate::model::{Model, Port};
use crate::nn::Module;
use crate::{Device, Precision, Result, Tensor, train};

pub struct Handle {
    pub state: Arc<Mutex<State>>,
    /// All that the caller has been given pointers to.
    texts: Mutex<BTreeSet<CString>>,
    shapes: Mutex<BTreeSet<Vec<i64>>>,
}

pub struct State {
    pub model: Model,
    /// Rises when the model gets other parameters.
    pub generation: u64,
}

impl Handle {
    fn lend(&self, text: &str) -> *const c_char {
        let (mut texts, text) = (lock(&self.texts), c_text(text));
        texts.insert(text.clone());
        texts.get(&text).map_or(std::ptr::null(), |kept| kept.as_ptr())
    }

    fn describe(&self, port: Option<&Port>, name: Out<*const c_char>, form: Form) -> Result<()> {
        let Some(port) = port else { bail!(Input, "the index is beyond the count that drupe_model_counts gives") };
        let lens: Vec<i64> = port.dims().iter().map(|len| len.map_or(-1, |len| len as i64)).collect();
        let mut shapes = lock(&self.shapes);
        shapes.insert(lens.clone());
        give(name, "name", self.lend(port.name()))?;
        give(form.0, "dtype", code_of(port.dtype()))?;
        give(form.1, "shape", shapes.get(&lens).map_or(std::ptr::null(), |kept| kept.as_ptr()))?;
        give(form.2, "rank", lens.len())
    }
}

type Form<'a> = (Out<'a, i32>, Out<'a, *const i64>, Out<'a, usize>);

/// Runs `body` with the model to itself.
pub fn with<T>(model: Option<&Handle>, body: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
    body(&mut lock(&needed(model, "model")?.state))
}

#[unsafe(no_mangle)]
extern "C" fn drupe_model_load(path: Text, device: Option<&device::Handle>, model: Made<Handle>) -> Status {
    making(model, || {
        let model = Model::load(path.path()?)?.to(&device.map_or_else(Device::auto, |handle| handle.device.clone()));
        let (texts, shapes) = Default::default();
        Ok(Handle { state: Arc::new(Mutex::new(State { model, generation: 0 })), texts, shapes })
    })
}

#[unsafe(no_mangle)]
extern "C" fn drupe_model_counts(model: Option<&Handle>, inputs: Out<usize>, outputs: Out<usize>) -> Status {
    guarded(|| {
        with(model, |State { model, .. }| {
            give(inputs, "inputs", model.inputs().len())?;
            give(outputs, "outputs", model.outputs().len())
        })
    })
}

macro_rules! port {
    ($function:ident, $ports:ident) => {
        #[unsafe(no_mangle)]
        extern "C" fn $function(
            model: Option<&Handle>,
            index: usize,
            name: Out<*const c_char>,
            dtype: Out<i32>,
            shape: Out<*const i64>,
            rank: Out<usize>,
        ) -> Status {
            guarded(|| {
                let port = with(model, |state| Ok(state.model.$ports().get(index).cloned()))?;
                needed(model, "model")?.describe(port.as_ref(), name, (dtype, shape, rank))
            })
        }
    };
}

port!(drupe_model_input, inputs);
port!(drupe_model_output, outputs);

#[unsafe(no_mangle)]
extern "C" fn drupe_model_label(model: Option<&Handle>, index: usize, label: Out<*const c_char>) -> Status {
    guarded(|| {
        let handle = needed(model, "model")?;
        let state = lock(&handle.state);
        let text = state.model.metadata().texts(LABELS).and_then(|labels| labels.get(index));
        give(label, "label", text.map_or(std::ptr::null(), |text| handle.lend(text)))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn drupe_model_set_labels(model: Option<&Handle>, labels: *const Text, count: usize) -> Status {
    guarded(|| {
        // SAFETY: the header asks for `count` texts.
        let labels = unsafe { array(labels, count, "labels") }?.iter().map(|label| label.get("a label"));
        let labels = labels.collect::<Result<Vec<_>>>()?;
        with(model, |state| {
            state.model.metadata_mut().set_texts(LABELS, labels);
            Ok(())
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn drupe_model_set_precision(model: Option<&Handle>, precision: Text) -> Status {
    guarded(|| {
        let name = precision.get("precision")?;
        let Some(precision) = Precision::named(name) else {
            bail!(Input, "there is no precision {name:?}; choose f32, f16 or int8");
        };
        with(model, |state| state.model.set_precision(precision))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn drupe_model_run(
    model: Option<&Handle>,
    inputs: *const Given,
    input_count: usize,
    outputs: *mut Option<Box<Tensor>>,
    output_count: usize,
) -> Status {
    let run = |State { model, .. }: &mut State| {
        if output_count != model.outputs().len() {
            bail!(Input, "the model has {} outputs, and there is room for {output_count}", model.outputs().len());
        }
        // SAFETY: the header asks for `input_count` tensors.
        model.run(&unsafe { tensors(inputs, input_count, "inputs") }?)
    };
    // SAFETY: the header asks for room for `output_count`.
    unsafe { making_all(outputs, output_count, || with(model, run)) }
}

impl State {
    /// Weights that are stored in f16 or int8 become parameters.
    pub fn make_trainable(&mut self) -> Result<()> {
        self.generation += u64::from(self.model.is_narrowed());
        self.model.restore_f32()
    }
}

#[unsafe(no_mangle)]
extern "C" fn drupe_model_replace_head(model: Option<&Handle>, classes: usize) -> Status {
    guarded(|| {
        with(model, |state| {
            state.make_trainable()?;
            state.model.replace_head(classes)?;
            state.model.metadata_mut().remove(LABELS);
            state.generation += 1;
            Ok(())
        })
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn drupe_model_set_trainable(
    model: Option<&Handle>,
    patterns: *const Text,
    count: usize,
    freeze_statistics: i32,
) -> Status {
    guarded(|| {
        // SAFETY: the header asks for `count` texts.
        let patterns = unsafe { array(patterns, count, "patterns") }?.iter().map(|pattern| pattern.get("a pattern"));
        let patterns = patterns.collect::<Result<Vec<_>>>()?;
        with(model, |state| {
            state.make_trainable()?;
            train::trainable(&state.model, &patterns)?;
            state.model.freeze_statistics(freeze_statistics != 0);
            Ok(())
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn drupe_model_save(model: Option<&Handle>, path: Text) -> Status {
    guarded(|| with(model, |state| state.model.save(path.path()?)))
}

#[unsafe(no_mangle)]
extern "C" fn drupe_model_free(model: Option<Box<Handle>>) {
    free(model);
}
