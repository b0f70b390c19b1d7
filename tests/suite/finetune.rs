//! Fine-tuning imported models: free batch sizes, new heads and frozen layers, against PyTorch.
//!
//! `tools/fixtures/finetune.py` regenerates the fixtures.

use std::fs;
use std::path::PathBuf;

use drupe::data::Npz;
use drupe::internal::{Phase, steps};
use drupe::model::{Model, load_weights};
use drupe::nn::{self, Forward, Module, StateDict};
use drupe::optim::{Optimizer, Sgd};
use drupe::{Tensor, train};

use crate::cli::{Folder, assert_fails};
use crate::common::{assert_near, devices, fixture_in, recorded, values};

/// Each was exported at batch 1 in eval mode and, under `NAME_3`, at batch 3 in train mode.
const MODELS: [&str; 3] = ["convnet", "transformer", "lstm"];
const SIX_STEPS: &str = "--optimizer sgd --lr 0.1 --batch-size 4 --steps 6 --no-shuffle -o x.safetensors";

fn fixture(name: &str) -> PathBuf {
    fixture_in("finetune", name)
}

fn load(name: &str) -> Model {
    Model::load(fixture(&format!("{name}.pt2"))).unwrap()
}

fn samples(name: &str, model: &Model) -> Vec<Tensor> {
    let mut file = Npz::open(fixture(&format!("{name}.npz"))).unwrap();
    model.inputs().iter().map(|port| file.read(port.name()).unwrap().into_tensor()).collect()
}

/// A folder with a model's exports and samples.
fn folder_with(name: &str) -> Folder {
    let folder = Folder::new();
    for file in [".pt2", "_3.pt2", ".npz"].map(|end| format!("{name}{end}")) {
        fs::copy(fixture(&file), folder.path(&file)).unwrap();
    }
    folder
}

#[track_caller]
fn assert_same_state(what: &str, actual: &StateDict, expected: &StateDict) {
    assert_eq!(actual.len(), expected.len(), "{what}");
    for (name, expected) in expected {
        let actual = &actual.iter().find(|(other, _)| other == name).expect(name).1;
        assert_eq!(actual.shape(), expected.shape(), "{what}: {name}");
        let (actual, expected) = (values(actual), values(expected));
        let close = actual.iter().zip(&expected).all(|(a, e)| (a - e).abs() <= 1e-3 * e.abs() + 1e-6);
        assert!(close, "{what}: {name} is {actual:?}, and in PyTorch {expected:?}");
    }
}

#[test]
fn six_sgd_steps_end_on_pytorchs_weights_and_statistics() {
    for name in MODELS {
        let folder = folder_with(name);
        for device in devices() {
            // The two exports of the larger models differ in the batching rules that they need, not in kernels.
            let ends: &[&str] = if device.is_gpu() && name != "convnet" { &[""] } else { &["", "_3"] };
            let device = if device.is_gpu() { "gpu --no-fallback" } else { "cpu" };
            for end in ends {
                let words = format!("train --model {name}{end}.pt2 --data {name}.npz {SIX_STEPS} --device {device}");
                folder.text(&words);
                let trained = load_weights(folder.path("x.safetensors")).unwrap();
                assert_same_state(&words, &trained, &recorded("finetune", name, "trained."));
            }
        }
    }
}

#[test]
fn frozen_layers_and_statistics_stay_as_they_do_in_pytorch() {
    let folder = folder_with("convnet");
    let train = "train --model convnet.pt2 --data convnet.npz";
    folder.text(&format!("{train} {SIX_STEPS} --trainable head,*.bias --trainable s?em.1.w* --freeze-statistics"));
    assert_same_state(
        "tuned",
        &load_weights(folder.path("x.safetensors")).unwrap(),
        &recorded("finetune", "convnet", "tuned."),
    );
    assert_fails(
        &mut folder.command(&format!("{train} --trainable head,fc")),
        "matches \"fc\"; their names start with stem.0",
    );
}

#[test]
fn a_freed_batch_gives_each_sample_its_result_and_is_saved() {
    let folder = Folder::new();
    for (name, end) in MODELS.into_iter().flat_map(|name| [(name, ""), (name, "_3")]) {
        let mut model = load(&format!("{name}{end}"));
        model.free_batch().unwrap();
        model.save(folder.path("free.drupe")).unwrap();
        let model = Model::load(folder.path("free.drupe")).unwrap();
        assert!(model.inputs().iter().chain(model.outputs()).all(|port| port.dims()[0].is_none()));
        let (inputs, expected) = (samples(name, &model), values(&recorded("finetune", name, "output")[0].1));
        for count in [1, 2, 7] {
            let inputs: Vec<Tensor> = inputs.iter().map(|input| input.narrow(0, 0, count)).collect();
            assert_near(&values(&model.run(&Vec::from_iter(&inputs)).unwrap()[0]), &expected[..count * 3]);
        }
    }
}

#[test]
fn a_model_whose_samples_mix_keeps_its_batch_size() {
    let mut model = load("centred");
    let error = model.free_batch().unwrap_err().to_string();
    assert!(error.contains("depends on the rest of its batch") && error.contains("dynamic_shapes"), "{error}");
    assert_eq!(model.inputs()[0].dims(), [Some(2), Some(2)]);
}

#[test]
fn a_larger_batch_takes_no_more_kernels() {
    for name in MODELS {
        let mut model = load(name);
        model.free_batch().unwrap();
        let inputs = samples(name, &model);
        let kernels = |count| {
            let inputs: Vec<Tensor> = inputs.iter().map(|input| input.narrow(0, 0, count)).collect();
            let mut plan = drupe::internal::Replayer::default();
            plan.run(&Vec::from_iter(&inputs), |inputs| model.run(&Vec::from_iter(inputs))).unwrap();
            plan.steps().len()
        };
        assert_eq!(kernels(7), kernels(3), "{name}");
    }
}

#[test]
fn each_sample_of_a_freed_batch_has_its_own_dropout() {
    // The cube of the batch size is not linear in it, so the model is traced at a fixed one.
    struct Fixed;
    drupe::module!(Fixed {});
    impl Forward for Fixed {
        fn forward(&self, x: &Tensor) -> Tensor {
            x.dropout(0.5, false) * x.size(0).pow(3) as f32
        }
    }
    let mut model = Model::from_module(&Fixed, &Tensor::ones(&[1, 64])).unwrap();
    assert_eq!(model.inputs()[0].dims()[0], Some(1));
    model.free_batch().unwrap();
    model.train();
    let output = values(&model.forward(&Tensor::ones(&[2, 64])));
    assert!(output[..64] != output[64..] && output.iter().all(|&x| x == 0.0 || x == 2.0), "{output:?}");
}

#[test]
fn a_new_head_has_the_classes_and_the_rest_is_kept() {
    let heads = [("convnet", "", "head"), ("convnet", "_3", "head"), ("transformer", "", "fc"), ("lstm", "_3", "fc")];
    for (name, end, layer) in heads {
        let mut model = load(&format!("{name}{end}"));
        let before = model.state_dict();
        let head = model.replace_head(5).unwrap();
        let names = Vec::from_iter(head.iter().map(|(name, tensor)| (name.clone(), tensor.size(0))));
        assert_eq!(names, [(format!("{layer}.weight"), 5), (format!("{layer}.bias"), 5)]);
        for ((name, old), (_, new)) in before.iter().zip(model.state_dict()) {
            assert_eq!(values(old) == values(&new), !name.starts_with(layer), "{name}");
        }
        model.free_batch().unwrap();
        assert_eq!(model.outputs()[0].dims(), [None, Some(5)]);
        assert_eq!(model.run(&Vec::from_iter(&samples(name, &model))).unwrap()[0].shape(), [7, 5]);
    }
    let mut headless = Model::from_module(&nn::Relu, &Tensor::zeros(&[1, 2])).unwrap();
    assert!(headless.replace_head(3).unwrap_err().to_string().contains("linear layer or convolution"));
}

#[test]
fn the_frozen_part_costs_what_it_does_in_inference() {
    let mut model = load("convnet");
    model.free_batch().unwrap();
    train::trainable(&model, &["head"]).unwrap();
    model.freeze_statistics(true);
    let (x, sgd) = (&samples("convnet", &model)[0], Sgd::new(model.parameters()));
    let mut infer = drupe::compile(|[x]| model.forward(x).detach());
    infer.run([x]).unwrap();
    model.train();
    let mut learn = drupe::compile(|[x]| {
        let loss = model.forward(x).sum(..);
        loss.backward();
        sgd.step();
        sgd.zero_grad();
        loss
    });
    learn.run([x]).unwrap();
    let [inference, training] = [steps(&infer, Phase::Run), steps(&learn, Phase::Run)].map(|steps| {
        // The convolution with BatchNorm folded in, and the pool.
        steps
            .iter()
            .filter(|step| step.flops > 0)
            .take(2)
            .map(|step| (step.name.clone(), step.flops))
            .collect::<Vec<_>>()
    });
    assert_eq!(training, inference);
    assert!(!steps(&learn, Phase::Prepare).is_empty());
}

#[test]
fn a_folder_of_pictures_gets_a_head_for_its_classes() {
    let folder = folder_with("convnet");
    for (class, colour) in [("blue", [0, 0, 255]), ("red", [255, 0, 0])] {
        fs::create_dir_all(folder.path(&format!("pictures/{class}"))).unwrap();
        let picture = image::RgbImage::from_pixel(6, 6, image::Rgb(colour));
        picture.save(folder.path(&format!("pictures/{class}/0.png"))).unwrap();
    }
    let flags = "--data pictures --trainable *.1.bias --freeze-statistics --lr 0.1";
    folder.text(&format!("train --model convnet.pt2 {flags} --steps 40 -o tuned.drupe"));
    for class in ["blue", "red"] {
        fs::copy(folder.path(&format!("pictures/{class}/0.png")), folder.path("new.png")).unwrap();
        let text = folder.text("run tuned.drupe new.png");
        assert_eq!(["blue", "red"].into_iter().min_by_key(|name| text.find(name).expect(name)), Some(class), "{text}");
    }
    assert_fails(&mut folder.command(&format!("train --model convnet.pt2 {flags} --image-size 9")), "does not fit");
    assert!(folder.text("inspect convnet.pt2 --batch-size 5").contains("[5, "));
    assert_fails(&mut folder.command("convert convnet.pt2 -o x.drupe --preprocess size=70000x1"), "65536 a side");
    // The head stays if it is for these classes, whether it comes with the model or with the weights.
    let tuned = Model::load(folder.path("tuned.drupe")).unwrap().state_dict();
    for start in ["tuned.drupe", "convnet.pt2 --weights tuned.drupe"] {
        folder.text(&format!("train --model {start} {flags} --steps 0 -o x.safetensors"));
        assert_same_state(start, &load_weights(folder.path("x.safetensors")).unwrap(), &tuned);
    }

    // A built-in model takes all but the head from weights for three classes.
    folder.text("train --model mlp --data convnet.npz --steps 1 -o three.safetensors");
    folder.text(
        "train --model mlp --weights three.safetensors --data pictures --trainable 3 --steps 1 -o two.safetensors",
    );
    let [three, two] = ["three", "two"].map(|name| {
        let state = load_weights(folder.path(&format!("{name}.safetensors"))).unwrap();
        ["1.weight", "3.bias"].map(|key| values(&state.iter().find(|(name, _)| name == key).expect(key).1))
    });
    assert!(three[0] == two[0] && (three[1].len(), two[1].len()) == (3, 2));
}
