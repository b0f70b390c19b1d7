//! The `drupe` command, run as a user runs it.

use std::fs;
use std::process::{Command, Output, Stdio};

use drupe::data::{Array, Npz, digits};
use drupe::model::Model;
use drupe::{DType, Tensor};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::common::gpu_is_tested;
use crate::data::{fixture, idx};

/// An empty folder to run the command in, and an empty cache.
pub struct Folder {
    files: TempDir,
    pub cache: TempDir,
}

impl Folder {
    pub fn new() -> Self {
        Self { files: tempfile::tempdir().unwrap(), cache: tempfile::tempdir().unwrap() }
    }

    /// With `m.drupe`, a model of the digits that has had one step.
    pub fn with_model() -> Self {
        let folder = Self::new();
        folder.text("train --model mlp --steps 1 -o m.drupe");
        folder
    }

    pub fn path(&self, name: &str) -> std::path::PathBuf {
        self.files.path().join(name)
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_drupe"));
        command.current_dir(self.files.path()).args(words.split(' ')).env("XDG_CACHE_HOME", self.cache.path());
        command
    }

    pub fn text(&self, words: &str) -> String {
        succeeded(&mut self.command(words))
    }

    /// The JSON objects of one kind that the command prints.
    pub fn events(&self, words: &str, event: &str) -> Vec<Value> {
        let text = self.text(&format!("{words} --json"));
        let lines = text.lines().filter(|line| !line.starts_with("Validation Layer Info"));
        let objects = lines.map(|line| serde_json::from_str::<Value>(line).expect(line));
        objects.filter(|object| object["event"] == event).collect()
    }

    pub fn losses(&self, words: &str) -> Vec<f64> {
        self.events(words, "step").iter().map(|step| step["loss"].as_f64().unwrap()).collect()
    }

    pub fn save_set(&self, name: &str, x: (Vec<f32>, &[usize]), y: Array) {
        Npz::save(self.path(name), &[("x", Array::from_vec(x.0, x.1).unwrap()), ("y", y)]).unwrap();
    }
}

pub fn succeeded(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{command:?}: {status}\n{}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

/// The command must end with status 1 and one error, which names `cause`.
pub fn assert_fails(command: &mut Command, cause: &str) {
    let Output { status, stderr, .. } = command.output().unwrap();
    let stderr = String::from_utf8(stderr).unwrap();
    assert_eq!(status.code(), Some(1), "{command:?}: {stderr}");
    let errors: Vec<_> = stderr.lines().skip_while(|line| !line.starts_with("error: ")).collect();
    assert!(errors.len() == 1 && errors[0].contains(cause), "{command:?}: {stderr}");
}

#[test]
fn the_default_training_learns_the_digits_and_prints_a_command_that_runs_it() {
    let folder = Folder::new();
    let text = folder.text("train");
    assert!(folder.path("model.drupe").exists());
    let epoch = text.lines().rfind(|line| line.starts_with("epoch")).unwrap();
    let percent = epoch.split_once("val accuracy ").unwrap().1.split_once('%').unwrap().0;
    assert!(percent.parse::<f64>().unwrap() >= 97.0 && epoch.ends_with("samples/s"), "{epoch}");

    let shown = succeeded(Command::new("sh").args(["-c", text.lines().last().unwrap()]).current_dir(folder.path("")));
    assert!(shown.lines().last().unwrap().starts_with(&format!("accuracy {percent}%")), "{shown}");
}

#[test]
fn the_printed_command_keeps_any_name_as_text() {
    let folder = Folder::new();
    for name in ["it's a $(touch made) *.drupe", "-m.drupe", "two\nlines.drupe"] {
        let text = succeeded(folder.command("train --model mlp --steps 1").arg(format!("--output={name}")));
        succeeded(Command::new("bash").args(["-c", text.lines().last().unwrap()]).current_dir(folder.path("")));
        assert!(!folder.path("made").exists());
    }
}

#[test]
fn a_seed_fixes_the_losses_on_every_device() {
    let folder = Folder::new();
    let cpu = folder.losses("train --steps 20 --seed 3 --device cpu");
    assert_eq!(cpu.len(), 20);
    assert_eq!(cpu, folder.losses("train --steps 20 --seed 3 --device cpu"));
    assert_ne!(cpu[0], folder.losses("train --steps 1 --seed 4 --device cpu")[0]);
    if gpu_is_tested() {
        let gpu = folder.losses("train --steps 20 --seed 3 --device gpu --no-fallback");
        assert!(gpu.len() == 20 && cpu.iter().zip(&gpu).all(|(a, b)| (a - b).abs() < 1e-3 * a), "{cpu:?}\n{gpu:?}");
    }
}

#[test]
fn every_optimizer_learns_a_regression_and_a_saved_model_trains_on() {
    let folder = Folder::new();
    let x: Vec<f32> = (0..50).map(|step| step as f32 / 25.0 - 1.0).collect();
    let y = Array::from_vec(x.iter().map(|x| 0.5 * x - 0.25).collect(), &[50]).unwrap();
    folder.save_set("line.npz", (x, &[50, 1]), y);
    let base = "train --data line.npz --batch-size 16 --epochs 15";
    for flags in ["sgd --lr 0.01 --momentum 0.5", "rmsprop --lr 0.0002", "adamw --loss l1", "adam --weight-decay 1e-5"]
    {
        let epochs = folder.events(&format!("{base} --model mlp --optimizer {flags}"), "epoch");
        let loss = |epoch: usize| epochs[epoch]["loss"].as_f64().unwrap();
        assert!(epochs[14]["step"] == 60 && loss(14) < loss(0) / 3.0, "{flags}: {epochs:?}");
    }
    let resumed = folder.events(&format!("{base} --model model.drupe --val line.npz --lr 0"), "epoch");
    assert!(resumed[0]["val_loss"].as_f64().unwrap() < 1e-3, "{resumed:?}");
    let last = &folder.events("run model.drupe line.npz", "result")[49];
    assert!((last["outputs"][0]["values"][0].as_f64().unwrap() - 0.23).abs() < 0.05, "{last}");
}

#[test]
fn every_kind_of_file_gets_the_scaling_stored_in_the_model() {
    let folder = Folder::with_model();
    let data = digits().validation.unwrap();
    let pixels = data.inputs().unwrap().to_vec::<u8>();
    fs::write(folder.path("images"), idx(&[360, 8, 8], &pixels)).unwrap();
    Array::from_vec(pixels.clone(), &[360, 8, 8]).unwrap().save(folder.path("bytes.npy")).unwrap();
    let floats = data.inputs().unwrap().select(&(0..360).collect::<Vec<_>>(), DType::F32);
    Npz::save(folder.path("set.npz"), &[("y", data.targets().clone()), ("x", floats)]).unwrap();
    let scaled = pixels.iter().map(|&pixel| f32::from(pixel) / 16.0).collect();
    Array::from_vec(scaled, &[360, 1, 8, 8]).unwrap().save(folder.path("scaled.npy")).unwrap();

    let outputs = |inputs: &str| {
        folder.text(&format!("run m.drupe {inputs} -o out.npy"));
        Array::open(folder.path("out.npy")).unwrap()
    };
    let expected = outputs("scaled.npy --preprocess none");
    assert_eq!(expected.shape(), [360, 10]);
    for inputs in ["digits", "images", "bytes.npy", "set.npz", "digits --batch-size 7"] {
        let actual = outputs(inputs).to_vec::<f32>();
        assert_eq!(actual.len(), 3600);
        assert!(actual.iter().zip(expected.to_vec::<f32>()).all(|(a, b)| (a - b).abs() < 1e-5), "{inputs}");
    }
    assert_eq!(outputs("images bytes.npy").shape(), [720, 10]);
}

#[test]
fn an_imported_model_runs_any_number_of_samples_whatever_its_batch_size() {
    let folder = Folder::new();
    fs::copy(fixture("../models/residual.pt2"), folder.path("net.pt2")).unwrap();
    let model = Model::load(folder.path("net.pt2")).unwrap();
    let shape = model.inputs()[0].example_shape();
    let batch = Tensor::randn(&shape);
    let rows: Vec<usize> = (0..2 * shape[0] + 1).map(|row| row * row % shape[0]).collect();
    let picked = |tensor: &Tensor| Array::from_tensor(tensor).unwrap().select(&rows, DType::F32);
    picked(&batch).save(folder.path("x.npy")).unwrap();

    folder.text("run net.pt2 x.npy -o out.npz");
    let actual = Npz::open(folder.path("out.npz")).unwrap().read(model.outputs()[0].name()).unwrap();
    let expected = picked(&model.run(&[&batch]).unwrap()[0]);
    assert_eq!(actual.shape(), expected.shape());
    assert!(actual.to_vec::<f32>().iter().zip(expected.to_vec::<f32>()).all(|(a, b)| (a - b).abs() < 1e-5));
}

#[test]
fn a_picture_gets_its_top_five_classes_by_name() {
    let folder = Folder::with_model();
    fs::copy(fixture("turned.jpg"), folder.path("picture.dat")).unwrap();
    fs::write(folder.path("names"), (0..10).map(|class| format!("name{class}\r\n")).collect::<String>()).unwrap();
    let results = folder.events("run m.drupe picture.dat --labels names", "result");
    let top = results[0]["top"].as_array().unwrap();
    assert!(top.len() == 5 && top.is_sorted_by(|a, b| a["probability"].as_f64() >= b["probability"].as_f64()));
    assert_eq!(top[0]["label"], format!("name{}", top[0]["class"]));
    for ending in ["\r", "\u{2028}", " \n\n", "\n\u{feff}"] {
        fs::write(folder.path("names"), (0..10).map(|class| format!("name{class}{ending}")).collect::<String>())
            .unwrap();
        assert_eq!(
            folder.events("run m.drupe picture.dat --labels names", "result")[0]["top"],
            json!(top),
            "{ending:?}"
        );
    }
    assert_eq!(folder.text("run m.drupe picture.dat").lines().count(), 6);
}

#[test]
fn each_failure_is_one_message_and_leaves_the_old_model() {
    let folder = Folder::with_model();
    let model = fs::read(folder.path("m.drupe")).unwrap();
    fs::write(folder.path("cut.drupe"), &model[..model.len() / 2]).unwrap();
    fs::write(folder.path("cut.npy"), &fs::read(fixture("plain.npy")).unwrap()[..150]).unwrap();
    fs::copy(fixture("plain.npy"), folder.path("plain.npy")).unwrap();
    fs::copy(fixture("noise.png"), folder.path("noise.png")).unwrap();
    let labels = |labels: [i64; 2]| Array::from_vec(labels.to_vec(), &[2]).unwrap();
    folder.save_set("nan.npz", (vec![1.0, f32::NAN], &[2, 1]), labels([0, 1]));
    folder.save_set("classes.npz", (vec![0.0; 128], &[2, 8, 8]), labels([0, 10]));
    folder.save_set("negative.npz", (vec![0.0; 2], &[2, 1]), labels([-1, 1]));
    for (words, cause) in [
        ("run absent.drupe digits", "absent.drupe"),
        ("run m.drupe absent.npy", "cannot read absent.npy"),
        ("run cut.drupe digits", "cut.drupe"),
        ("run m.drupe cut.npy", "cut.npy: the file is cut short"),
        ("run m.drupe plain.npy", "1, 8, 8], but was given [2, 3, 4]"),
        ("run m.drupe noise.png --preprocess imagenet", "three colour channels"),
        ("run m.drupe digits -o absent/out.npz", "cannot write absent/out.npz"),
        ("run m.drupe digits --precision int8", "int8"),
        ("bench mlp --board pi6", "pi5, pi4"),
        ("bench resnet19", "mlp, cnn"),
        ("train -o absent/m.drupe --data absent", "cannot write absent/m.drupe"),
        ("train -o nan.npz", "cannot be saved as .npz"),
        ("train -o m.drupe --data plain.npy", "no targets"),
        ("train -o m.drupe --model cnn --data nan.npz", "try mlp"),
        ("train -o m.drupe --model m.drupe --data nan.npz", "but was given [2, 1]"),
        ("train -o m.drupe --model m.drupe --data classes.npz", "up to class 10"),
        ("train -o m.drupe --model mlp --data negative.npz --loss cross-entropy", "-1 is not a class"),
        ("train -o m.drupe --model mlp --data nan.npz --batch-size 1 --no-shuffle", "NaN at step 2"),
        ("train -o m.drupe --model mlp --data classes.npz --steps 1 --loss mse --optimizer sgd --lr 3e38", "step 1"),
    ] {
        assert_fails(&mut folder.command(words), cause);
    }
    let no_driver = ["VK_ICD_FILENAMES", "VK_DRIVER_FILES"].map(|name| (name, folder.path("absent.json")));
    assert_fails(folder.command("train -o m.drupe --device gpu").envs(no_driver.clone()), "Vulkan");
    assert!(succeeded(folder.command("devices").envs(no_driver)).contains("mesa-vulkan-drivers"));
    assert_eq!(fs::read(folder.path("m.drupe")).unwrap(), model);

    for words in ["train --epochs 1 --steps 1", "train --batch-size 0", "train --momentum 0.9", "run m.drupe"] {
        assert_eq!(folder.command(words).output().unwrap().status.code(), Some(2), "{words}");
    }
}

#[test]
fn a_closed_pipe_loses_no_model_and_is_no_failure() {
    let folder = Folder::new();
    for words in ["train --model mlp --epochs 1", "run model.drupe digits", "devices", "bench mlp --runs 1"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let status = folder.command(words).stdout(writer).stderr(Stdio::null()).status().unwrap();
        assert_eq!(status.code(), Some(0), "{words}");
    }
}

#[test]
fn devices_lists_the_board_the_cpu_and_the_gpu() {
    let folder = Folder::new();
    assert_eq!(folder.events("devices --board pi5", "cpu")[0]["l2_bytes"], 512 << 10);
    assert!(!gpu_is_tested() || !folder.events("devices", "gpu").is_empty());
}

/// 60 rows in which `price` is 1000 + 2 x `area`, plus 50 in town, and `size` names whether the area is large.
fn houses(row: impl Fn(usize, &str, &str, usize) -> String) -> String {
    let house = |number: usize| {
        let (area, place) = (100 + number * 37 % 60 * 5, ["town", "=1+1"][number % 2]);
        row(area, place, if area < 250 { "small" } else { "-big" }, 1000 + 2 * area + 50 * usize::from(place == "town"))
            + "\n"
    };
    (0..60).map(house).collect()
}

#[test]
fn a_table_is_learnt_and_run_raw_with_its_columns_in_any_order() {
    let folder = Folder::new();
    let write =
        |name: &str, header: &str, rows: String| fs::write(folder.path(name), header.to_owned() + &rows).unwrap();
    write(
        "all.csv",
        "area,size,place,price\n",
        houses(|area, place, size, price| format!("{area},{size},{place},{price}")),
    );
    write("new.csv", "Place;area\n", houses(|area, place, _, _| format!("{place};{area},0")));
    for loss in ["nll --top-k 1", "bce", "cross-entropy --label-smoothing 0.1 --precision f16"] {
        folder.text(&format!(
            "train --data all.csv --target size --ignore price --hidden 16,8 --lr 0.02 --epochs 60 --loss {loss}"
        ));
        assert!(folder.events("run model.drupe all.csv", "summary")[0]["accuracy"].as_f64() > Some(0.9), "{loss}");
        assert_eq!(folder.events("run model.drupe new.csv", "result")[0]["top"][0]["label"], "small");
    }
    folder.text("run model.drupe new.csv -o out.csv");
    let written = fs::read_to_string(folder.path("out.csv")).unwrap();
    assert!(
        written.starts_with("Place,area,prediction,probability\n") && written.contains("\n'=1+1,\"285,0\",'-big,0."),
        "{written}"
    );

    let epochs =
        folder.events("train --data all.csv --ignore size --val-split 0.2 --lr 0.01 --loss smooth-l1", "epoch");
    assert!(epochs.last().unwrap()["val_mae"].as_f64() < Some(10.0), "{:?}", epochs.last());
    assert!(folder.events("run model.drupe all.csv", "summary")[0]["mae"].as_f64() < Some(10.0));
    let first = &folder.events("run model.drupe new.csv", "result")[0]["outputs"][0];
    assert!(first["name"] == "price" && (first["values"][0].as_f64().unwrap() - 1250.0).abs() < 25.0, "{first}");
    write("lacking.csv", "place,price\n", "town,1\n".into());
    assert_fails(&mut folder.command("run model.drupe lacking.csv"), "needs the column \"area\"");
}

#[test]
fn a_folder_of_pictures_is_learnt_and_run_with_its_class_names() {
    let folder = Folder::new();
    crate::datasets::save_pictures(&folder.path("set"));
    for flags in ["--image-size 8X12", "--image-size 8 --preprocess imagenet", "--model model.drupe --lr 0"] {
        let epochs = folder.events(&format!("train --data set --val set --epochs 25 {flags}"), "epoch");
        let results = folder.events("run model.drupe set", "result");
        let right = |result: &Value| {
            let top = result["top"].as_array().unwrap().iter();
            let mut named =
                top.filter(|class| result["input"].as_str().unwrap().contains(class["label"].as_str().unwrap()));
            named.next().unwrap()["probability"].as_f64().unwrap()
        };
        let loss = -results.iter().map(|result| right(result).ln()).sum::<f64>() / 5.0;
        assert!(loss < 0.5 && (loss - epochs[24]["val_loss"].as_f64().unwrap()).abs() < 1e-4, "{flags}: {loss}");
    }
    fs::write(folder.path("set/photo/cut.png"), "").unwrap();
    assert_fails(&mut folder.command("train --data set"), "cut.png");
}

#[test]
fn each_schedule_gives_its_rates() {
    let folder = Folder::new();
    folder.save_set("set.npz", (vec![0.0, 1.0], &[2, 1]), Array::from_vec(vec![0i64, 1], &[2]).unwrap());
    let base =
        "train --data set.npz --hidden 2 --batch-size 1 --epochs 3 --optimizer sgd --momentum 0.1 --nesterov --lr 1";
    for (flags, expected) in [
        ("--warmup 4 --clip-norm 1 --clip-value 1", [0.25, 0.5, 0.75, 1.0, 1.0, 1.0]),
        ("--schedule step --step-size 2", [1.0, 1.0, 1.0, 1.0, 0.1, 0.1]),
        ("--schedule multi-step --milestones 1 --gamma 0.5", [1.0, 1.0, 0.5, 0.5, 0.5, 0.5]),
        ("--schedule exponential --gamma 0.5", [1.0, 1.0, 0.5, 0.5, 0.25, 0.25]),
        ("--schedule cosine", [1.0, 0.933, 0.75, 0.5, 0.25, 0.067]),
        ("--schedule plateau --plateau-patience 0 --clip-value 0", [1.0, 1.0, 1.0, 1.0, 0.1, 0.1]),
    ] {
        let steps = folder.events(&format!("{base} {flags}"), "step");
        let rates: Vec<_> = steps.iter().map(|step| (step["lr"].as_f64().unwrap() * 1e3).round() / 1e3).collect();
        assert_eq!(rates, expected, "{flags}");
    }
    assert_eq!(
        folder.events(&format!("{base} --clip-norm 0 --patience 1 --accumulate 2 --no-shuffle"), "epoch").len(),
        2
    );
}
