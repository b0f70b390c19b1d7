//! Pictures and arrays on their way into a model.

use std::fs;
use std::path::PathBuf;

use drupe::data::{Array, Image, Npz, Preprocess};
use drupe::model::Model;
use drupe::nn::{Forward, Module, Visitor};
use drupe::{DType, Tensor};

use crate::cli::{Folder, assert_fails};

pub fn fixture(name: &str) -> PathBuf {
    crate::data::fixture("../pictures").join(name)
}

pub fn expected(name: &str) -> Array {
    Npz::open(fixture("expected.npz")).unwrap().read(name).unwrap()
}

struct Function<F>(F);

impl<F: Send + Sync> Module for Function<F> {
    fn visit(&self, _: &mut Visitor) {}
}

impl<F: Fn(&Tensor) -> Tensor + Send + Sync> Forward for Function<F> {
    fn forward(&self, x: &Tensor) -> Tensor {
        self.0(x)
    }
}

/// A folder with `noise.png`, and with a function as the model `m.drupe`.
pub fn folder_with(
    example: Tensor,
    metadata: &[(&str, &str)],
    function: impl Fn(&Tensor) -> Tensor + Send + Sync,
) -> Folder {
    let (folder, mut model) = (Folder::new(), Model::from_module(&Function(function), &example).unwrap());
    metadata.iter().for_each(|(key, text)| model.metadata_mut().set_text(key, *text));
    model.save(folder.path("m.drupe")).unwrap();
    fs::copy(fixture("noise.png"), folder.path("noise.png")).unwrap();
    folder
}

/// With a model that returns what it is given.
pub fn mirror(example: Tensor, metadata: &[(&str, &str)]) -> Folder {
    folder_with(example, metadata, |x| x.to_dtype(DType::F32) * 1.0)
}

pub fn output(folder: &Folder, words: &str) -> Array {
    folder.text(&format!("run m.drupe {words} -o out.npy"));
    Array::open(folder.path("out.npy")).unwrap()
}

#[track_caller]
pub fn assert_near(actual: &[f32], wanted: &[f32], limit: f32, case: &str) {
    let worst = actual.iter().zip(wanted).map(|(a, b)| (a - b).abs()).fold(0.0, f32::max);
    assert!(actual.len() == wanted.len() && worst <= limit, "{case}: {} values, off by {worst}", actual.len());
}

/// JPEG leaves decoders free in their rounding.
fn assert_decodes_as_pillow(name: &str) {
    let (image, wanted) = (Image::open(fixture(name)).unwrap(), expected(name));
    assert_eq!([image.height(), image.width(), 3], wanted.shape(), "{name}");
    let actual: Vec<f32> = image.rgb().iter().copied().map(f32::from).collect();
    assert_near(&actual, &wanted.to_vec(), if name.ends_with("jpg") { 3.0 } else { 0.0 }, name);
}

#[test]
fn known_fault_every_exif_orientation_comes_out_upright() {
    (1..=8).for_each(|orientation| assert_decodes_as_pillow(&format!("turned{orientation}.jpg")));
}

#[test]
fn known_fault_a_shrunken_checkerboard_is_grey() {
    let board = Image::open(crate::data::fixture("checkerboard.png")).unwrap();
    for filter in ["bilinear", "bicubic", "lanczos"] {
        let recipe: Preprocess = format!("size=7x9 interpolation={filter}").parse().unwrap();
        assert_near(&recipe.apply(&board).unwrap().to_vec(), &[0.5; 3 * 7 * 9], 0.01, filter);
    }
}

#[test]
fn known_fault_another_size_is_resized_for_a_picture_and_refused_for_an_array() {
    let folder = folder_with(Tensor::zeros(&[1, 3, 640, 640]), &[], |x| x.flatten(2, 3).mean(2));
    Image::from_rgb(320, 320, [255, 0, 51].repeat(320 * 320)).unwrap().save(folder.path("small.png")).unwrap();
    assert_near(&output(&folder, "small.png").to_vec(), &[1.0, 0.0, 0.2], 1e-3, "means");
    Array::from_vec(vec![0u8; 3 * 320 * 320], &[1, 3, 320, 320]).unwrap().save(folder.path("small.npy")).unwrap();
    assert_fails(&mut folder.command("run m.drupe small.npy"), "3, 640, 640], but was given [1, 3, 320, 320]");
}

#[test]
fn rare_kinds_of_jpeg_and_png_are_decoded_and_other_formats_are_named() {
    for name in ["grey.jpg", "cmyk.jpg", "ycck.jpg", "no_tables.jpg", "alpha.png", "deep.png"] {
        assert_decodes_as_pillow(name);
    }
    let folder = mirror(Tensor::zeros(&[1, 3, 4, 4]), &[]);
    for (start, name) in [(&b"RIFF\x04\x01\0\0WEBPVP8 "[..], "WebP"), (b"\0\0\0\x18ftypheic\0\0\0\x01", "HEIC")] {
        fs::write(folder.path("photo.jpg"), start).unwrap();
        assert_fails(&mut folder.command("run m.drupe photo.jpg"), name);
    }
}

#[test]
fn a_jpeg_that_claims_more_pixels_than_it_can_hold_is_refused() {
    let mut bytes = fs::read(fixture("cmyk.jpg")).unwrap();
    let header = bytes.windows(2).position(|marker| marker == [0xff, 0xc0]).unwrap();
    bytes[header + 5..][..4].copy_from_slice(&[0x31, 0x2d, 0x46, 0x00]);
    let error = Image::decode(&bytes).unwrap_err().to_string();
    assert!(error.contains("too short to hold 17920 x 12589 pixels"), "{error}");
}

#[test]
fn each_stored_recipe_gives_the_bytes_of_torchvision_or_ultralytics() {
    let (noise, names) = (Image::open(fixture("noise.png")).unwrap(), Npz::open(fixture("expected.npz")).unwrap());
    let recipes: Vec<_> = names.names().iter().filter(|name| name.starts_with("size=")).collect();
    assert_eq!(recipes.len(), 11);
    for text in recipes {
        let recipe: Preprocess = format!("{text} range=1").parse().unwrap();
        assert_eq!(recipe.to_string().parse(), Ok(recipe.clone()));
        // OpenCV rounds at other points than Pillow.
        let limit = if text.contains("letterbox") { 1.0 } else { 0.0 };
        assert_near(&recipe.apply(&noise).unwrap().to_vec(), &expected(text).to_vec(), limit, text);
    }
    for bad in
        ["", "size=0", "size=4 resize=3", "size=4 std=0", "size=4 mean=1,2", "size=4 letterbox=256", "size=99999"]
    {
        assert!(bad.parse::<Preprocess>().and_then(|recipe| recipe.apply(&noise)).is_err(), "{bad}");
    }
}

#[test]
fn the_recipe_comes_from_the_model_or_the_flags_and_fits_any_layout() {
    let (text, flags) = ("size=10x10 resize=13 interpolation=bicubic", "noise.png --resize 13 --interpolation bicubic");
    let bytes = expected(text).to_vec::<f32>();
    let stored = mirror(Tensor::zeros(&[1, 3, 10, 10]), &[("preprocess", &format!("{text} range=1"))]);
    assert_eq!(output(&stored, "noise.png").to_vec::<f32>(), bytes);
    let swapped = bytes.chunks(100).rev().zip([1.0, 2.0, -3.0]);
    let swapped: Vec<f32> = swapped.flat_map(|(plane, mean)| plane.iter().map(move |x| (x - mean) / 2.0)).collect();
    assert_eq!(output(&stored, "noise.png --bgr --mean 1,2,-3 --std 2").to_vec::<f32>(), swapped);
    assert_fails(&mut stored.command("run m.drupe noise.png --crop 8"), "does not fit the model");

    let interleaved: Vec<f32> = (0..300).map(|at| bytes[at % 3 * 100 + at / 3]).collect();
    let last = mirror(Tensor::zeros(&[1, 10, 10, 3]).to_dtype(DType::U8), &[]);
    assert_eq!(output(&last, flags).to_vec::<f32>(), interleaved);
}

#[test]
fn a_damaged_picture_does_not_lose_the_rest_of_its_folder() {
    let folder = folder_with(Tensor::zeros(&[1, 3, 2, 2]), &[], |x| x.flatten(1, 3).mean(1));
    fs::create_dir_all(folder.path("set/inner")).unwrap();
    let names = ["set/a.png", "set/c.dat", "set/d.png", "set/inner/e.png"];
    for (name, level) in names.iter().zip([0, 51, 102, 255]) {
        Image::from_rgb(3, 3, vec![level; 27]).unwrap().save(folder.path(name)).unwrap();
    }
    fs::write(folder.path("set/b.jpg"), &fs::read(fixture("grey.jpg")).unwrap()[..200]).unwrap();
    let ended = folder.command("run m.drupe set --batch-size 2").output().unwrap();
    let (printed, said) = (String::from_utf8(ended.stdout).unwrap(), String::from_utf8(ended.stderr).unwrap());
    assert!(ended.status.code() == Some(1) && said.contains("set/b.jpg") && said.contains("1 of the 5"), "{said}");
    assert_eq!(Vec::from_iter(printed.lines().map(|line| line.split_once(':').unwrap().0)), names);
    assert_fails(&mut folder.command("run m.drupe set -o out.npy"), "1 of the 5");
    assert_near(&Array::open(folder.path("out.npy")).unwrap().to_vec(), &[0.0, 0.2, 0.4, 1.0], 1e-6, "means");
}

#[test]
fn an_array_that_fits_runs_whole() {
    let folder = folder_with(Tensor::zeros(&[1, 2]), &[], |x| x.softmax(0));
    Array::from_vec(vec![1.0f32; 1000], &[500, 2]).unwrap().save(folder.path("steps.npy")).unwrap();
    assert_near(&output(&folder, "steps.npy").to_vec(), &[0.002; 1000], 1e-6, "a softmax over the first axis");
}
