//! The rarer ONNX ops against the standard's reference. `tools/fixtures/onnx_ops.py` regenerates the fixtures.

use std::collections::BTreeMap;

use drupe::nn::Module;
use drupe::{Device, Tensor};

use super::{assert_close, devices, load, recorded, through_a_file};

/// Checks each result of a family's model, and gives them by name.
fn checked_on(device: &Device, family: &str) -> BTreeMap<String, Tensor> {
    let name = format!("onnx_{family}");
    let (input, expected) = (&recorded(&name, "")["input"], recorded(&name, "output."));
    let model = through_a_file(&load(&format!("{name}.onnx"))).to(device);
    let names = model.outputs().iter().map(|output| output.name().to_string());
    let results: BTreeMap<String, Tensor> = names.zip(model.run(&[input]).unwrap()).collect();
    assert!(results.keys().eq(expected.keys()));
    for (name, actual) in &results {
        assert_close(&format!("{name} on {device:?}"), actual, &expected[name]);
    }
    results
}

fn check(family: &str) {
    for device in devices() {
        checked_on(&device, family);
    }
}

/// The model's input counts from 1.
#[test]
fn faults_of_other_runtimes_are_absent() {
    for device in devices() {
        let results = checked_on(&device, "faults");
        let values = |name: &str| results[name].to_vec::<f32>().unwrap();
        assert_eq!(results["ceil_mode"].shape(), [1, 1, 4, 4]);
        assert!((values("last_divisor")[3] - (7.0 + 8.0 + 9.0) / 6.0).abs() < 1e-5);
        assert_eq!(values("pads_not_counted"), [1.0; 3]);
        assert_eq!(values("floor")[..8], [1.0, 1.0, 1.0, 2.0, 2.0, 3.0, 3.0, 4.0]);
        assert_eq!(values("tie")[4], 16.0);
        assert_eq!(values("broadcast"), [11.0, 22.0, 33.0, 14.0, 25.0, 36.0]);
    }
}

#[test]
fn images_match_the_reference() {
    check("images");
}

#[test]
fn indexing_matches_the_reference() {
    check("indexing");
}

#[test]
fn attention_matches_the_reference() {
    check("attention");
}

#[test]
fn recurrent_layers_match_onnxruntime() {
    check("recurrent");
}

/// A mask of one column holds for every key in opset 23. From opset 24 on, it hides all but the first.
#[test]
fn a_narrow_mask_follows_the_opset() {
    check("masks_23");
    check("masks_24");
}

/// Quantising with a `precision`, dequantising to the type 0, and normalising over an empty list of axes.
#[test]
fn rare_attributes_match_the_reference() {
    check("attributes");
}
