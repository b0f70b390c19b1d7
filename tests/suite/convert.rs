//! `drupe convert`, `drupe inspect` and `--weights`.

use std::fs;

use drupe::model::{Model, load_weights, save_weights};
use drupe::prelude::*;
use serde_json::json;

use crate::cli::{Folder, assert_fails};
use crate::weights::{contents, fixture, network};

/// With `m.pt2` from `tools/export.py`, and `net.drupe`, which the weight fixtures fit.
fn folder() -> Folder {
    let folder = Folder::new();
    fs::copy(fixture("exported.pt2"), folder.path("m.pt2")).unwrap();
    for name in ["checkpoint.pt", "own_key.pt", "views.pt"] {
        fs::copy(fixture(name), folder.path(name)).unwrap();
    }
    Model::from_module(&network(4), &Tensor::zeros(&[2, 3])).unwrap().save(folder.path("net.drupe")).unwrap();
    folder
}

#[test]
fn inspect_says_what_is_wrong_with_a_file_of_weights() {
    let folder = Folder::new();
    for name in ["net.safetensors", "net_legacy.pth"] {
        let bytes = fs::read(fixture(name)).unwrap();
        fs::write(folder.path(name), &bytes[..bytes.len() / 2]).unwrap();
        assert_fails(&mut folder.command(&format!("inspect {name}")), "cut short");
    }
    fs::copy(fixture("sparse.pt"), folder.path("sparse.pt")).unwrap();
    assert_fails(&mut folder.command("inspect sparse.pt"), "save plain float tensors");
}

#[test]
fn labels_and_preprocessing_come_from_the_export_unless_flags_give_others() {
    let folder = folder();
    let converted = folder.events("convert m.pt2 -o m.drupe", "convert").remove(0);
    assert_eq!(converted["bytes"], fs::metadata(folder.path("m.drupe")).unwrap().len());
    assert_eq!(converted["max_error"], 0.0);
    let metadata = || folder.events("inspect m.drupe", "model").remove(0)["metadata"].take();
    assert_eq!(metadata(), json!({"labels": ["cat", "dog"], "preprocess": "size=4x4 mean=0.5 std=0.5"}));

    fs::write(folder.path("labels.txt"), "\u{feff}day\r\nnight\r\n").unwrap();
    folder.text("convert m.drupe -o m.drupe --labels labels.txt --preprocess imagenet");
    assert_eq!(metadata(), json!({"labels": ["day", "night"], "preprocess": "imagenet"}));
}

#[test]
fn a_failed_conversion_leaves_the_earlier_file_and_nothing_else() {
    let folder = folder();
    fs::write(folder.path("old.drupe"), "old").unwrap();
    // It loads and can be written, but its second layer does not take what its first gives.
    let mut bytes = fs::read(folder.path("net.drupe")).unwrap();
    let at = bytes.windows(7).position(|window| window == b"\x03f32\x02\x04\x04").unwrap();
    bytes[at + 6] = 2;
    let (body, checksum) = bytes.split_last_chunk_mut().unwrap();
    *checksum = crc32fast::hash(body).to_le_bytes();
    fs::write(folder.path("broken.drupe"), bytes).unwrap();
    Model::load(folder.path("broken.drupe")).unwrap();

    let count = || folder.path("").read_dir().unwrap().count();
    let before = count();
    for (words, cause) in [
        ("broken.drupe", "broken.drupe: "),
        ("absent.pt2", "check the path"),
        ("m.pt2 --weights views.pt", "layers.head.weight is missing"),
        ("m.pt2 --labels old.drupe", "names 1 classes"),
        ("m.pt2 --preprocess sideways", "sideways"),
        ("net.drupe --preprocess imagenet", "is for pictures"),
        ("m.pt2 --precision int8", "--calibrate DATA"),
    ] {
        assert_fails(&mut folder.command(&format!("convert {words} -o old.drupe")), cause);
        assert_eq!((fs::read(folder.path("old.drupe")).unwrap(), count()), (b"old".into(), before), "{words}");
    }
    assert_fails(&mut folder.command("convert m.pt2 -o m.onnx"), "end its name in .drupe");
}

#[test]
fn every_command_takes_weights() {
    let folder = folder();
    let state = |name| contents(&load_weights(folder.path(name)).unwrap());
    for source in ["checkpoint.pt", "own_key.pt"] {
        folder.text(&format!("convert net.drupe --weights {source} -o loaded.drupe"));
        assert_eq!(state("loaded.drupe"), state("checkpoint.pt"), "{source}");
    }

    folder.text("train --model mlp --steps 2 -o first.drupe");
    folder.text("train --model mlp --weights first.drupe --steps 1 --lr 0 --seed 1 -o second.safetensors");
    assert_eq!(state("second.safetensors"), state("first.drupe"));

    let zeros =
        load_weights(folder.path("first.drupe")).unwrap().into_iter().map(|(name, tensor)| (name, tensor * 0.0));
    save_weights(&zeros.collect::<Vec<_>>(), folder.path("zeros.safetensors")).unwrap();
    folder.text("run first.drupe digits --weights zeros.safetensors -o out.npy");
    let outputs = fs::read(folder.path("out.npy")).unwrap();
    assert!(outputs[128..].chunks(4).all(|bytes| bytemuck::pod_read_unaligned::<f32>(bytes) == 0.0));
    assert_fails(&mut folder.command("bench mlp --weights views.pt"), "do not fit the model");
}

#[test]
fn inspect_counts_parameters_flops_and_memory() {
    let folder = folder();
    let flops_each = 2 * (16 * 3 * 3 + 48 * 2);
    let model = folder.events("inspect m.pt2 --batch-size 5", "model").remove(0);
    assert_eq!(model["inputs"], json!([{"name": "x", "dtype": "f32", "shape": [null, 3, 4, 4]}]));
    assert_eq!(model["outputs"][0]["shape"], json!([null, 2]));
    assert_eq!([&model["parameters"], &model["weight_bytes"], &model["flops"]], [110, 440, 5 * flops_each]);
    assert_eq!(model["peak_bytes"], 440 + model["arena_bytes"].as_u64().unwrap() + 5 * 4 * (48 + 2));

    for device in crate::common::devices() {
        let device = if device.is_gpu() { "gpu" } else { "cpu" };
        let kernels = folder.events(&format!("inspect m.pt2 --plan --device {device}"), "kernel");
        assert_eq!(kernels.iter().map(|kernel| kernel["flops"].as_u64().unwrap()).sum::<u64>(), flops_each);
    }
    assert!(folder.text("inspect m.pt2").contains("parameters   110 in 4 tensors"));
    assert!(folder.text("inspect checkpoint.pt").contains("0.weight: f32 [4, 3]"));
}

#[test]
fn a_header_that_may_not_fit_in_memory_is_refused() {
    let folder = folder();
    let mut model = Model::load(folder.path("net.drupe")).unwrap();
    model.metadata_mut().set_texts("notes", vec![""; 1 << 20]);
    model.save(folder.path("wordy.drupe")).unwrap();
    fs::create_dir(folder.path("proc")).unwrap();
    fs::write(folder.path("proc/meminfo"), "MemAvailable: 20000 kB\n").unwrap();
    let mut inspect = folder.command("inspect wordy.drupe --device cpu");
    assert_fails(inspect.env("DRUPE_SYSROOT", folder.path("")), "its program and metadata may take");
}

#[test]
fn a_drawing_has_the_layers_and_keeps_their_names_as_text() {
    let folder = folder();
    let drawn = |name| {
        folder.text(&format!("inspect m.pt2 --graph {name}"));
        fs::read_to_string(folder.path(name)).unwrap()
    };
    let (svg, dot) = (drawn("m.svg"), drawn("m.dot"));
    for text in [&svg, &dot] {
        assert!(text.contains("layers.&lt;b&gt;&amp;amp") && !text.contains("<b>"), "{text}");
        assert!(text.contains("[1, 3, 4, 4]") && text.contains("[1, 2]"), "{text}");
    }
    assert_eq!(dot.matches("n0 -> ").count(), 2, "{dot}");
    assert_eq!(svg.matches("<title>").count(), dot.matches("label=").count());
    assert_fails(&mut folder.command("inspect m.pt2 --graph m.png"), ".svg and .dot");
}

#[test]
fn labels_follow_the_encoding_flag_and_lose_spare_empty_lines() {
    let folder = folder();
    fs::write(folder.path("labels.txt"), b"\n\x94\x4c\n\n\x8c\xa2\n").unwrap();
    folder.text("convert m.pt2 -o m.drupe --labels labels.txt --encoding shift_jis");
    assert_eq!(Model::load(folder.path("m.drupe")).unwrap().metadata().texts("labels").unwrap(), ["猫", "犬"]);
}
