//! ONNX files: results and training against PyTorch and ONNX's reference, and what bad files are told.
//!
//! `tools/fixtures/onnx_models.py` regenerates the fixtures.

use std::fs;
use std::path::PathBuf;

use drupe::data::Npz;
use drupe::model::{Model, Port, load_weights};
use drupe::nn::Module;
use drupe::{ErrorKind, Tensor};

use crate::cli::Folder;
use crate::common::{assert_near, devices, fixture_in, recorded, values};
use crate::models::damage::{dice, load_bytes, rounds, works};

fn fixture(name: &str) -> PathBuf {
    fixture_in("onnx", name)
}

fn load(name: &str) -> Model {
    Model::load(fixture(&format!("{name}.onnx"))).unwrap()
}

#[track_caller]
fn assert_matches_pytorch(model: &Model, name: &str) {
    let mut file = Npz::open(fixture(&format!("{name}.npz"))).unwrap();
    let inputs: Vec<_> = model.inputs().iter().map(|port| file.read(port.name()).unwrap().into_tensor()).collect();
    let outputs = model.run(&Vec::from_iter(&inputs)).unwrap();
    assert_near(&values(&outputs[0]), &values(&recorded("onnx", name, "output.")[0].1));
}

#[test]
fn exports_match_pytorch_before_and_after_saving() {
    let folder = Folder::new();
    for (name, form) in ["convnet", "transformer"].into_iter().flat_map(|name| [(name, ""), (name, "_plain")]) {
        let mut model = load(&format!("{name}{form}"));
        model.free_batch().unwrap();
        model.save(folder.path("saved.drupe")).unwrap();
        assert_matches_pytorch(&model, name);
        for device in devices() {
            assert_matches_pytorch(&Model::load(folder.path("saved.drupe")).unwrap().to(&device), name);
        }
    }
}

#[test]
fn free_dimensions_keep_their_names() {
    let model = load("transformer");
    let ports: Vec<_> = model.inputs().iter().map(Port::to_string).collect();
    assert_eq!(ports, ["tokens: i64 [batch, time]", "mask: i64 [batch, time]"]);
    assert_eq!(model.outputs()[0].dims(), [None, Some(3)]);
}

#[test]
fn six_sgd_steps_end_on_pytorchs_weights_and_statistics() {
    for name in ["convnet", "transformer"] {
        let folder = Folder::new();
        fs::copy(fixture(&format!("{name}_plain.onnx")), folder.path("model.onnx")).unwrap();
        fs::copy(fixture(&format!("{name}.npz")), folder.path("data.npz")).unwrap();
        folder.text(
            "train --model model.onnx --data data.npz --optimizer sgd --lr 0.1 --batch-size 4 --steps 6 --no-shuffle \
             --device cpu -o x.safetensors",
        );
        let (trained, expected) =
            (load_weights(folder.path("x.safetensors")).unwrap(), recorded("onnx", name, "trained."));
        assert_eq!(trained.len(), expected.len(), "{name}");
        for (key, expected) in expected {
            assert_near(&values(&trained.iter().find(|(other, _)| *other == key).expect(&key).1), &values(&expected));
        }
    }
}

#[test]
fn the_head_is_replaced_along_with_the_shapes_after_it() {
    for name in ["convnet", "transformer"] {
        let mut model = load(name);
        let head = model.replace_head(5).unwrap();
        assert!(head.len() == 2 && head.iter().all(|(_, tensor)| tensor.size(0) == 5), "{name}");
        assert_eq!(model.outputs()[0].dims()[1], Some(5), "{name}");
    }
}

#[test]
fn functions_and_branches_match_the_reference() {
    let model = load("branches");
    for case in ["positive", "negative"] {
        let outputs = model.run(&[&recorded("onnx", "branches", &format!("{case}.input"))[0].1]).unwrap();
        for (at, output) in outputs.iter().enumerate() {
            assert_near(&values(output), &values(&recorded("onnx", "branches", &format!("{case}.output.{at}"))[0].1));
        }
    }
    assert_eq!(model.run(&[&Tensor::ones(&[2, 1, 9])]).unwrap()[1].shape(), [2, 9]);
}

/// Softmax's default axes changed with opset 13, which is neither the first import nor the last.
#[test]
fn the_highest_of_several_opsets_holds_in_a_graph_and_in_a_function() {
    let outputs = load("imports").run(&[&recorded("onnx", "imports", "input")[0].1]).unwrap();
    assert_eq!(outputs.len(), 2);
    for output in &outputs {
        assert_near(&values(output), &values(&recorded("onnx", "imports", "output")[0].1));
    }
}

#[test]
fn external_data_and_ultralytics_properties_are_read() {
    let mut model = load("external");
    model.free_batch().unwrap();
    assert_matches_pytorch(&model, "convnet");
    assert_eq!(model.parameters().len(), 4);
    assert_eq!(model.metadata().keys().collect::<Vec<_>>(), ["imgsz", "names", "preprocess", "task"]);
    assert_eq!(model.metadata().text("preprocess"), Some("size=6x6 resize=6"));
}

#[test]
fn external_data_stays_inside_the_models_folder() {
    let (folder, bytes) = (Folder::new(), fs::read(fixture("external.onnx")).unwrap());
    let data = fs::read(fixture("external.data")).unwrap();
    fs::create_dir(folder.path("inner")).unwrap();
    fs::write(folder.path("outer.data"), &data).unwrap();
    fs::write(folder.path("inner/cut_shor.data"), &data[..data.len() - 1]).unwrap();
    std::os::unix::fs::symlink("../outer.data", folder.path("inner/symbolic.data")).unwrap();
    // Each is as long as the name that it replaces.
    for (location, message) in [
        ("../outer.data", "outside the model's folder"),
        ("/not/too.data", "outside the model's folder"),
        ("symbolic.data", "outside the model's folder"),
        ("external.data", "copy that file beside the model"),
        ("cut_shor.data", "cut short"),
    ] {
        let mut moved = bytes.clone();
        for at in (0..bytes.len()).filter(|&at| bytes[at..].starts_with(b"external.data")) {
            moved[at..at + location.len()].copy_from_slice(location.as_bytes());
        }
        fs::write(folder.path("inner/model.onnx"), moved).unwrap();
        let error = Model::load(folder.path("inner/model.onnx")).unwrap_err().to_string();
        assert!(error.contains(message), "{location}: {error}");
    }
}

#[test]
fn what_is_unsupported_is_listed_with_its_layers() {
    for (name, message) in [
        ("unsupported", "onnx.vendor.Secret, in layer left, layer right"),
        ("unsupported", "onnx.Relu with novelty = 2, in layer odd"),
        ("data_dependent", "onnx.Reshape in layer fold: its argument b must follow from shapes and constants"),
    ] {
        let error = Model::load(fixture(&format!("{name}.onnx"))).unwrap_err();
        let text = error.to_string();
        assert!(error.kind() == ErrorKind::Unsupported && text.contains(message) && !text.contains("Unused"), "{text}");
    }
}

#[test]
fn graphs_nested_without_end_are_refused() {
    // A graph's node's attribute's graph.
    let graph = (0..2000).fold(Vec::new(), |graph, _| field(1, field(5, field(6, graph))));
    let error = load_bytes(&[vec![0x08, 8], field(7, graph)].concat()).unwrap_err().to_string();
    assert!(error.contains("nest over 32 deep"), "{error}");
}

#[test]
fn cut_and_mutated_files_never_panic() {
    let mut roll = dice(3);
    for name in ["convnet_plain.onnx", "transformer.onnx", "branches.onnx"] {
        let bytes = fs::read(fixture(name)).unwrap();
        assert!((0..rounds()).all(|_| load_bytes(&bytes[..roll(bytes.len() / 2)]).is_err()), "{name}");
        let survivors = (0..5 * rounds()).filter(|_| {
            let mut bytes = bytes.clone();
            let at = roll(bytes.len());
            bytes[at] = [roll(4), roll(256), 255][roll(3)] as u8;
            works(&bytes)
        });
        assert!((1..5 * rounds()).contains(&survivors.count()), "{name}");
    }
}

/// A protobuf field of under 2 MiB, with a number below 32.
fn field(number: u8, body: impl AsRef<[u8]>) -> Vec<u8> {
    let key = [number << 3 | 2, 1];
    let len = [0, 7, 14].map(|shift| (body.as_ref().len() >> shift) as u8 & 0x7f);
    [&key[..=usize::from(number >> 4)], &[len[0] | 0x80, len[1] | 0x80, len[2]], body.as_ref()].concat()
}

fn node(op: &str, inputs: &[&str], output: &str, attributes: &[Vec<u8>]) -> Vec<u8> {
    let inputs: Vec<u8> = inputs.iter().flat_map(|name| field(1, name)).collect();
    field(1, [inputs, field(2, output), field(4, op), attributes.concat()].concat())
}

/// A local function with the result `b`.
fn function(name: &str, parameters: &[&str], nodes: &[Vec<u8>]) -> Vec<u8> {
    let parameters = parameters.iter().flat_map(|name| field(4, name)).collect();
    // A node has another key here than in a graph.
    let nodes = nodes.iter().flat_map(|node| [&[7 << 3 | 2], &node[1..]].concat()).collect();
    field(25, [field(1, name), parameters, field(5, "b"), nodes].concat())
}

/// An attribute of the kind 2 (an integer, in field 3), 3 (a text, in field 4), 4 (a tensor, in field 5), 5 (a graph,
/// in field 6) or 7 (integers, in field 8).
fn attribute(name: &str, kind: u8, value: Vec<u8>) -> Vec<u8> {
    field(5, [field(1, name), value, vec![0xa0, 0x01, kind]].concat())
}

/// Loads a graph from `x`, of the shape [1, 1, 65536], to `y`.
fn load_graph(nodes: &[Vec<u8>], functions: &[Vec<u8>]) -> drupe::Result<Model> {
    let dims = [field(1, [8u8, 1]), field(1, [8u8, 1]), field(1, [8u8, 0x80, 0x80, 4])].concat();
    let x = [field(1, "x"), field(2, field(1, [vec![8u8, 1], field(2, dims)].concat()))].concat();
    let graph = [nodes.concat(), field(11, x), field(12, field(1, "y"))].concat();
    load_bytes(&[vec![8u8, 8], field(7, graph), field(8, [0x10u8, 17]), functions.concat()].concat())
}

#[test]
fn a_small_graph_cannot_ask_for_endless_work() {
    let split = node("SplitToSequence", &["x"], "s", &[attribute("axis", 2, vec![0x18, 2])]);
    let names: Vec<String> = (0..400).map(|at| at.to_string()).collect();
    let mut lengths = vec![split.clone()];
    lengths.extend(names.iter().map(|name| node("SequenceLength", &["s"], name, &[])));
    lengths.push(node("Sum", &Vec::from_iter(names.iter().map(String::as_str)), "y", &[]));
    let equation = attribute("equation", 3, field(4, ["abc"; 65].join(",")));
    // A kernel of 2^30, and pads of 2^29.
    let pool = [
        attribute("kernel_shape", 7, field(8, b"\x80\x80\x80\x80\x04")),
        attribute("pads", 7, field(8, b"\x80\x80\x80\x80\x02".repeat(2))),
    ];
    for (nodes, cause) in [
        (lengths, "unrolls to a graph of over 512 MiB"),
        (vec![split, node("SequenceConstruct", &["s"; 1000], "y", &[])], "holds only tensors"),
        (vec![node("Einsum", &["x"; 65], "y", &[equation])], "at most 64 operands"),
        (vec![node("MaxPool", &["x"], "y", &pool)], "the limit is 16777216"),
    ] {
        let error = load_graph(&nodes, &[]).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_long_name_counts_again_with_each_call_of_its_function() {
    let long = "n".repeat(900 << 10);
    let relu = |output: &str, attributes: &[Vec<u8>]| node("Relu", &["a"], output, attributes);
    let with_nodes = |nodes: &[Vec<u8>]| function("F", &["a"], &[nodes, &[relu("b", &[])]].concat());
    let with_branch = |graph: Vec<u8>| {
        let branches = [attribute("then_branch", 5, field(6, graph)), attribute("else_branch", 5, field(6, []))];
        with_nodes(&[node("If", &["a"], "c", &branches)])
    };
    // The calls of `Filler` come close to the limit in little time, and those of `F` decide. Nothing uses the results.
    let filler = function("Filler", &["a"], &[relu("b", &[attribute(&long, 2, vec![])])]);
    let mut nodes = [vec![node("Filler", &["x"], "u", &[]); 570], vec![node("F", &["x"], "u", &[]); 20]].concat();
    nodes.push(node("Relu", &["x"], "y", &[]));
    let places = |name: &str| {
        [
            ("a parameter", function("F", &["a", name], &[relu("b", &[])])),
            ("a value", with_nodes(&[relu(name, &[])])),
            ("an op", with_nodes(&[node(name, &["a"], "c", &[])])),
            ("an attribute", with_nodes(&[relu("c", &[attribute(name, 2, vec![])])])),
            ("a reference", with_nodes(&[relu("c", &[attribute("alpha", 2, field(21, name))])])),
            ("a branch's weight", with_branch(field(5, field(8, name)))),
        ]
    };
    for ((place, short), (_, long)) in places("n").into_iter().zip(places(&long)) {
        assert_eq!(load_graph(&nodes, &[filler.clone(), short]).expect(place).outputs()[0].name(), "y");
        let error = load_graph(&nodes, &[filler.clone(), long]).expect_err(place).to_string();
        assert!(error.contains("over 4194304 nodes, names and attributes"), "{place}: {error}");
    }
}

#[test]
fn a_constant_counts_again_with_each_call_of_its_function() {
    // One float, with 1 MiB of documentation.
    let one = [vec![0x10, 1], field(9, 1f32.to_le_bytes()), field(12, vec![b' '; 1 << 20])].concat();
    let body =
        [node("Constant", &[], "c", &[attribute("value", 4, field(5, one))]), node("Add", &["a", "c"], "b", &[])];
    let chain = |calls: usize| {
        let names: Vec<_> =
            ["x".into()].into_iter().chain((1..calls).map(|at| at.to_string())).chain(["y".into()]).collect();
        let nodes: Vec<_> = names.windows(2).map(|pair| node("Next", &[&pair[0]], &pair[1], &[])).collect();
        load_graph(&nodes, &[function("Next", &["a"], &body)])
    };
    assert_eq!(values(&chain(90).unwrap().run(&[&Tensor::zeros(&[1, 1, 65536])]).unwrap()[0]), vec![90.0; 65536]);
    let error = chain(100).unwrap_err().to_string();
    assert!(error.contains("a constant") && error.contains("over 32 times its size"), "{error}");
}

/// Padding lets a window be far wider than its operand, and the evaluator of constants would visit all of it.
#[test]
fn a_wide_window_is_not_evaluated_while_loading() {
    // A float of the shape [1, 1, 1].
    let one = [field(1, [1u8; 3]), vec![0x10, 1], field(9, 1f32.to_le_bytes())].concat();
    let expanded = |kernel: [u8; 2], pad: [u8; 2]| {
        let window = [attribute("kernel_shape", 7, field(8, kernel)), attribute("pads", 7, field(8, pad.repeat(2)))];
        let nodes = [
            node("Constant", &[], "one", &[attribute("value", 4, field(5, &one))]),
            node("MaxPool", &["one"], "pooled", &window),
            node("Cast", &["pooled"], "whole", &[attribute("to", 2, vec![0x18, 7])]),
            node("Constant", &[], "flat", &[attribute("value_ints", 7, field(8, [1u8]))]),
            node("Reshape", &["whole", "flat"], "sizes", &[]),
            node("Expand", &["x", "sizes"], "y", &[]),
        ];
        load_graph(&nodes, &[])
    };
    // Kernels of 1023 and 1025, with pads of 511 and 512.
    assert_eq!(expanded([0xff, 7], [0xff, 3]).unwrap().outputs()[0].example_shape(), [1, 1, 65536]);
    let error = expanded([0x81, 8], [0x80, 4]).unwrap_err().to_string();
    assert!(error.contains("must follow from shapes and constants"), "{error}");
}
