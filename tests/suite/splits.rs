//! A .pt2 that splits a tensor into thousands of views, each of which could copy the whole list of sizes.

use std::process::Command;

use drupe::Tensor;
use drupe::model::Model;
use serde_json::{Value, json};

use crate::cli::{Folder, succeeded};
use crate::models::damage::{edited, load_bytes};

const PIECES: usize = 20_000;

fn tensor(name: &str) -> Value {
    json!({"as_tensor": {"name": name}})
}

fn pieces(count: usize) -> Value {
    json!({"as_tensors": Vec::from_iter((0..count).map(|at| json!({"name": format!("piece{at}")})))})
}

fn node(op: &str, inputs: &[(&str, Value)], output: Value) -> Value {
    let inputs: Vec<_> = inputs.iter().map(|(name, arg)| json!({"name": name, "arg": arg})).collect();
    json!({"target": format!("torch.ops.aten.{op}.default"), "inputs": inputs, "outputs": [output], "metadata": {}})
}

/// A program that splits `whole = -x`, calls `relu_` on each of `written`, and joins the first `read` pieces.
///
/// It takes the place of a fixture's nodes. The first two pieces have an element each, and the rest are empty.
fn program(written: &[&str], read: usize) -> Vec<u8> {
    let sizes = json!({"as_ints": Vec::from_iter((0..PIECES).map(|at| u8::from(at < 2)))});
    let mut nodes = vec![
        node("neg", &[("self", tensor("x"))], tensor("whole")),
        node("split_with_sizes", &[("self", tensor("whole")), ("split_sizes", sizes)], pieces(PIECES)),
    ];
    nodes.extend(written.iter().map(|name| node("relu_", &[("self", tensor(name))], tensor("unused"))));
    edited("unsupported.pt2", "model.json", |text| {
        let mut json: Value = serde_json::from_slice(text).unwrap();
        let graph = &mut json["graph_module"]["graph"];
        nodes.push(node("cat", &[("tensors", pieces(read))], graph["outputs"][0].clone()));
        graph["nodes"] = std::mem::take(&mut nodes).into();
        *text = json.to_string().into();
    })
}

#[test]
fn the_views_of_a_split_share_its_sizes() {
    let folder = Folder::new();
    std::fs::write(folder.path("m.pt2"), program(&["piece1"], 2)).unwrap();
    // With a copy of the sizes for each view, it would need several times these 2 GiB.
    let script = r#"ulimit -d 2097152 && exec "$0" convert m.pt2 -o m.drupe"#;
    succeeded(Command::new("sh").args(["-c", script, env!("CARGO_BIN_EXE_drupe")]).current_dir(folder.path("")));
    let outputs = Model::load(folder.path("m.drupe")).unwrap().run(&[&Tensor::from_slice(&[1f32, 2.0], &[2])]).unwrap();
    assert_eq!(outputs[0].to_vec::<f32>().unwrap(), [-1.0, 0.0]);
}

#[track_caller]
fn assert_is_over_the_limit(bytes: &[u8]) {
    let error = load_bytes(bytes).unwrap_err().to_string();
    assert!(error.contains("its writes to views take over 256 MiB"), "{error}");
}

/// Each write takes the view again, to find its place in the whole.
#[test]
fn writes_to_a_view_cannot_repeat_a_split_without_end() {
    assert_is_over_the_limit(&program(&["piece0"; 1000], 1));
}

/// After a write to the whole, each view is taken again when it is read.
#[test]
fn reads_of_stale_views_cannot_repeat_a_split_without_end() {
    assert_is_over_the_limit(&program(&["whole"], 1000));
}
