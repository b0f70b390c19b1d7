//! Model files: .pt2 against PyTorch, .drupe round trips, and what bad files and inputs are told.
//!
//! `tools/fixtures/models.py` regenerates the fixtures.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use drupe::internal::zoo;
use drupe::model::Model;
use drupe::nn::{self, Forward, Module};
use drupe::optim::{self, Optimizer};
use drupe::{DType, ErrorKind, Tensor};

use crate::common::devices;

mod aten;
pub mod damage;
mod onnx_ops;
mod signal;
mod traced;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/models").join(name)
}

fn load(name: &str) -> Model {
    Model::load(fixture(name)).unwrap()
}

fn read_safetensors(path: &Path) -> BTreeMap<String, Tensor> {
    let bytes = std::fs::read(path).unwrap();
    let file = safetensors::SafeTensors::deserialize(&bytes).unwrap();
    let tensor = |view: safetensors::tensor::TensorView| match view.dtype() {
        safetensors::Dtype::I64 => Tensor::from_slice(bytemuck::cast_slice::<_, i64>(view.data()), view.shape()),
        _ => Tensor::from_slice(bytemuck::cast_slice::<_, f32>(view.data()), view.shape()),
    };
    file.iter().map(|(name, view)| (name.into(), tensor(view))).collect()
}

/// The tensors that PyTorch recorded for a model under a prefix, by the rest of their names.
fn recorded(model: &str, prefix: &str) -> BTreeMap<String, Tensor> {
    let all = read_safetensors(&fixture(&format!("{model}.safetensors")));
    all.into_iter().filter_map(|(name, tensor)| Some((name.strip_prefix(prefix)?.into(), tensor))).collect()
}

#[track_caller]
fn assert_close(what: &str, actual: &Tensor, expected: &Tensor) {
    assert_eq!((actual.shape(), actual.dtype()), (expected.shape(), expected.dtype()), "{what}");
    let (actual, expected) = (actual.to_vec::<f32>().unwrap(), expected.to_vec::<f32>().unwrap());
    let tolerance = 1e-4 * expected.iter().fold(1e-3f32, |largest, x| largest.max(x.abs()));
    let close = actual.iter().zip(&expected).all(|(a, b)| (a - b).abs() <= tolerance);
    assert!(close, "{what}: {actual:?} should be {expected:?}");
}

#[track_caller]
fn assert_matches_pytorch(what: &str, model: &Model, record: &str) {
    let (inputs, expected) = (recorded(record, "input."), recorded(record, "output."));
    let outputs = model.run(&inputs.values().collect::<Vec<_>>()).unwrap_or_else(|error| panic!("{what}: {error}"));
    assert_eq!(outputs.len(), expected.len(), "{what}");
    outputs.iter().zip(expected.values()).for_each(|(actual, expected)| assert_close(what, actual, expected));
}

fn through_a_file(model: &Model) -> Model {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("model.drupe");
    model.save(&path).unwrap();
    Model::load(&path).unwrap()
}

fn train(model: &dyn Forward, x: &Tensor) {
    let labels = Tensor::from_vec((0..x.shape()[0] as i64).map(|index| index % 3).collect(), &x.shape()[..1]);
    let sgd = optim::Sgd::new(model.parameters()).lr(0.1);
    model.train();
    for _ in 0..3 {
        model.forward(x).cross_entropy(&labels).backward();
        sgd.step();
        sgd.zero_grad();
    }
}

#[test]
fn exported_models_match_pytorch_before_and_after_saving() {
    for device in devices() {
        for name in ["residual", "storage", "counter", "variety", "aliases"] {
            for form in ["", "_core"] {
                let model = load(&format!("{name}{form}.pt2"));
                let saved = through_a_file(&model);
                assert_eq!((saved.inputs(), saved.outputs()), (model.inputs(), model.outputs()));
                for (stage, model) in [("exported", model), ("saved", saved)] {
                    assert_matches_pytorch(&format!("{stage} {name}{form}"), &model.to(&device), name);
                }
            }
        }
    }
}

#[test]
fn batch_norm_follows_the_mode_whichever_it_was_exported_in() {
    let folder = tempfile::tempdir().unwrap();
    for form in ["", "_core", "_train", "_train_core"] {
        // Through a file, so that training starts from read-only weights.
        let model = through_a_file(&load(&format!("residual{form}.pt2")));
        assert_matches_pytorch(form, &model, "residual");
        train(&model, &recorded("residual", "input.")["0"]);
        let path = folder.path().join("trained.safetensors");
        model.save(&path).unwrap();
        let (state, expected) = (read_safetensors(&path), recorded("residual", "trained."));
        assert!(state.keys().eq(expected.keys()), "{form}: {:?}", state.keys());
        state.iter().for_each(|(name, tensor)| assert_close(&format!("{form} {name}"), tensor, &expected[name]));
    }
}

#[test]
fn dropout_exported_in_eval_mode_drops_in_train_mode() {
    let (model, x) = (load("variety.pt2"), &recorded("variety", "input.")["0"]);
    let repeats = || model.forward(x).to_vec::<f32>().unwrap() == model.forward(x).to_vec::<f32>().unwrap();
    assert!(repeats());
    model.train();
    assert!(!repeats());
}

#[test]
fn run_is_in_eval_mode_and_sees_new_weights() {
    let (model, x) = (load("residual.pt2"), &recorded("residual", "input.")["0"]);
    model.train();
    assert_matches_pytorch("in train mode", &model, "residual");
    train(&model, x);
    let output = model.run(&[x]).unwrap();
    model.eval();
    assert_close("after training", &output[0], &model.forward(x));
}

#[test]
fn a_buffer_that_forward_changes_carries_over() {
    for name in ["counter.pt2", "counter_core.pt2"] {
        let (model, x) = (load(name), Tensor::from_slice(&[1f32, 2.0, 3.0], &[1, 3]));
        for expected in [[4f32, 5.0, 6.0], [7.0, 11.0, 15.0], [10.0, 17.0, 24.0]] {
            assert_eq!(model.run(&[&x]).unwrap()[0].to_vec::<f32>().unwrap(), expected, "{name}");
        }
    }
}

#[test]
fn ports_state_and_metadata_survive_saving() {
    let mut model = load("storage.pt2");
    model.metadata_mut().set_text("note", "naïve\n");
    model.metadata_mut().set_texts("labels", ["cat", ""]);
    model.metadata_mut().set_numbers("mean", [0.5, -1e300]);
    let saved = through_a_file(&model);
    assert_eq!(saved.metadata(), model.metadata());
    assert_eq!((saved.metadata().numbers("mean"), saved.metadata().text("mean")), (Some(&[0.5, -1e300][..]), None));

    let ports: Vec<_> = saved.inputs().iter().chain(saved.outputs()).map(ToString::to_string).collect();
    assert_eq!(ports, ["x: f32 [batch, 4]", "y: f32 [batch, 4]", "mixed: f32 [batch, 4]", "rest: f32 [batch, 4]"]);
    assert_eq!((saved.inputs()[0].dims(), saved.inputs()[0].example_shape()), (vec![None, Some(4)], vec![2, 4]));

    let mut names: Vec<_> = saved.state_dict().into_iter().map(|(name, _)| name).collect();
    names.sort();
    let state = "bf16 empty f16 f64 first.bias first.weight frozen strided tied.bias tied.weight whole";
    assert_eq!(names.join(" "), state);
    // The tied weight counts once, and `frozen` does not learn.
    assert_eq!(saved.parameters().iter().filter(|parameter| parameter.requires_grad()).count(), 8);
}

/// Never regenerate this file: it stands for those that users have saved.
#[test]
fn a_file_of_format_version_1_opens() {
    let model = load("version_1.drupe");
    assert_eq!(model.metadata().texts("labels").unwrap(), ["a", "b", "c"]);
    assert_matches_pytorch("version 1", &model, "residual");
}

#[test]
fn wrong_inputs_are_named() {
    let (model, zeros) = (load("storage.pt2"), Tensor::zeros);
    let cases = [
        (vec![zeros(&[2, 4])], "takes 2 inputs (x: f32 [batch, 4]; y: f32 [batch, 4]), but was given 1"),
        (vec![zeros(&[2, 4]), zeros(&[2, 5])], "input y has shape [batch, 4], but was given [2, 5]"),
        (vec![zeros(&[4]), zeros(&[4])], "add a batch dimension"),
        (vec![zeros(&[2, 4]), zeros(&[3, 4])], "batch is 2 elsewhere"),
        (vec![zeros(&[513, 4]), zeros(&[513, 4])], "batch must be at most 512"),
        (vec![zeros(&[2, 4]).to_dtype(DType::U8), zeros(&[2, 4])], "input x has type f32, but was given u8"),
    ];
    for (inputs, message) in cases {
        let inputs: Vec<_> = inputs.iter().collect();
        for error in [model.run(&inputs).unwrap_err(), model.try_forward(&inputs).unwrap_err()] {
            assert!(error.kind() == ErrorKind::Input && error.to_string().contains(message), "{error}");
        }
    }
}

#[test]
fn built_in_models_have_torchvisions_state() {
    let shapes = std::fs::read(fixture("torchvision_shapes.json")).unwrap();
    let shapes: BTreeMap<String, BTreeMap<String, Vec<usize>>> = serde_json::from_slice(&shapes).unwrap();
    for (name, expected) in shapes {
        let model = zoo::builtin(&name, &[3, 224, 224], 1000, &[]).unwrap();
        let state = model.state_dict().into_iter().map(|(name, tensor)| (name, tensor.shape().to_vec()));
        assert_eq!(state.collect::<BTreeMap<_, _>>(), expected, "{name}");
        assert_eq!(model.forward(&Tensor::zeros(&[2, 3, 224, 224])).shape(), [2, 1000]);
    }
}

#[test]
fn built_in_models_refuse_samples_that_do_not_suit_them() {
    let cases: [(&str, &[usize], &str); 4] = [
        ("vgg", &[1, 8, 8], "mlp, cnn, lstm, gpt, resnet18, mobilenet_v2"),
        ("cnn", &[64], "images"),
        ("cnn", &[1, 3, 8], "at least 4 x 4"),
        ("mlp", &[1 << 20, 1 << 20], "limit"),
    ];
    for (name, sample, message) in cases {
        let error = zoo::builtin(name, sample, 10, &[]).err().unwrap();
        assert!(error.to_string().contains(message), "{error}");
    }
}
