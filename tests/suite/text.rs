//! Models of characters, from a text file to the text that they write.

use std::fs;

use drupe::data::Vocabulary;
use drupe::model::Model;

use crate::cli::{Folder, assert_fails, succeeded};

const LINE: &str = "süße Pflaume\n";

fn with_text(text: impl AsRef<[u8]>) -> Folder {
    let folder = Folder::new();
    fs::write(folder.path("t.txt"), text).unwrap();
    folder
}

fn written(folder: &Folder, flags: &str) -> String {
    folder.events(&format!("run model.drupe {flags}"), "text")[0]["text"].as_str().unwrap().to_owned()
}

#[test]
fn windows_cover_the_text_with_the_next_character_as_target() {
    let vocabulary = Vocabulary::new("gfedcbä");
    assert_eq!(vocabulary.to_string(), "bcdefgä");
    let (x, y) = vocabulary.windows("äbcdefgb", 3, 3).unwrap().batches(9).next().unwrap();
    assert_eq!([x, y].map(|tokens| vocabulary.decode(&tokens.to_vec().unwrap()).unwrap()), ["äbcdefefg", "bcdefgfgb"]);
    assert!(vocabulary.windows("bcd", 3, 3).is_err() && vocabulary.windows("bcd", 1, 0).is_err());
    assert!(vocabulary.encode("x").is_err() && vocabulary.decode(&[7]).is_err() && vocabulary.decode(&[-1]).is_err());
}

#[test]
fn both_models_learn_a_text_and_continue_it() {
    for model in ["lstm", "gpt"] {
        let folder = with_text(LINE.repeat(60));
        let train = format!("train --model {model} --data t.txt --hidden 16 --batch-size 4 --lr 0.02 --steps 100");
        let epochs = folder.events(&train, "epoch");
        assert!(epochs.last().unwrap()["val_accuracy"].as_f64().unwrap() > 0.95, "{model}: {epochs:?}");
        // It goes on past the 64 characters that the model sees.
        let text = folder.text("run model.drupe --prompt süße --length 74 --temperature 0");
        assert!(text.ends_with(&(LINE.repeat(6) + "\n")), "{model}: {text}");
    }
}

#[test]
fn sampling_follows_its_flags() {
    let folder = with_text("a short one");
    folder.text("train --data t.txt --hidden 8 --steps 1");
    let [first, again, other] = [1, 1, 2].map(|seed| written(&folder, &format!("--prompt= --seed {seed}")));
    assert!(first == again && first != other && first.chars().count() == 200);
    let greedy = written(&folder, "--prompt on --length 9 --temperature 0");
    assert_eq!(written(&folder, "--prompt on --length 9 --top-k 1 --seed 5"), greedy);
    assert_eq!(written(&folder, "--prompt -o☃n --length 9 --temperature 1e-30"), greedy);
    assert_eq!(folder.text("run model.drupe --prompt \u{1b}\t --length 0"), "\\u{1b}\t\n");

    let saved = folder.events("train --model model.drupe --data t.txt --steps 1", "saved");
    let mut shell = std::process::Command::new("sh");
    shell.current_dir(folder.path("")).args(["-c", saved[0]["command"].as_str().unwrap()]);
    assert!(succeeded(&mut shell).len() > 200);
}

#[test]
fn a_text_or_table_beyond_the_free_memory_is_refused() {
    let folder = with_text("1,2\n".repeat(1 << 19));
    fs::write(folder.path("long.txt"), "1,2\n".repeat(2 << 20)).unwrap();
    fs::File::create(folder.path("huge.txt")).unwrap().set_len((2 << 30) + 1).unwrap();
    fs::create_dir(folder.path("proc")).unwrap();
    fs::write(folder.path("proc/meminfo"), "MemTotal: 8000000 kB\nMemAvailable: 20000 kB\n").unwrap();
    for (words, cause) in [
        ("--data huge.txt", "over the limit of 2 GiB"),
        ("--data long.txt", "decoding its text may take"),
        ("--data t.txt", "the windows of the text may take"),
        ("--data t.txt --model mlp", "its 524288 rows may take"),
    ] {
        let mut train = folder.command(&format!("train {words} --hidden 4 --steps 1 --device cpu"));
        assert_fails(train.env("DRUPE_SYSROOT", folder.path("")), cause);
    }
}

#[test]
fn a_text_gives_one_model_however_it_was_saved() {
    let windows = "\u{feff}süß\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let models = [b"s\xfc\xdf\n".to_vec(), windows, "süß\n".into(), "su\u{308}ß\n".into()].map(|bytes| {
        let folder = with_text(bytes);
        folder.text("train --model gpt --data t.txt --hidden 4 --steps 1");
        assert_eq!(Model::load(folder.path("model.drupe")).unwrap().metadata().text("vocabulary"), Some("\nsßü"));
        fs::read(folder.path("model.drupe")).unwrap()
    });
    assert!(models.iter().all(|model| *model == models[0]));
}

#[test]
fn a_prompt_may_have_its_accents_apart() {
    let folder = with_text(LINE);
    folder.text("train --data t.txt --hidden 4 --steps 1");
    let output = folder.command("run model.drupe --length 1 --prompt su\u{308}ße").output().unwrap();
    assert!(output.status.success() && !String::from_utf8_lossy(&output.stderr).contains("does not know"));
}

#[test]
fn what_does_not_fit_is_refused() {
    let folder = with_text("some text");
    fs::write(folder.path("empty.txt"), "").unwrap();
    folder.text("train --model mlp --steps 1 -o mlp.drupe");
    let mut model = Model::load(folder.path("mlp.drupe")).unwrap();
    model.metadata_mut().set_text("vocabulary", "ab");
    model.save(folder.path("odd.drupe")).unwrap();
    for (words, cause) in [
        ("train --model lstm", "give --data a text file"),
        ("train --data empty.txt", "nothing to learn"),
        ("train --data t.txt --loss mse", "cross-entropy"),
        ("train --data t.txt --hidden 8,4", "one width"),
        ("train --model gpt --data t.txt --hidden 6", "multiple of 4"),
        ("run mlp.drupe --prompt a", "not been trained on text"),
        ("run odd.drupe t.txt", "--prompt"),
        ("run odd.drupe --prompt a", "does not fit"),
    ] {
        assert_fails(&mut folder.command(words), cause);
    }
}
