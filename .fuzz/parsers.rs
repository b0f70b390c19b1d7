//! Gives bytes to the parser that `DRUPE_FUZZ` names. Any result will do, but not a panic. `tools/fuzz` runs it.
#![no_main]

use std::io::{Cursor, Write};
use std::path::Path;
use std::sync::LazyLock;

use drupe::data::{Array, Frames, Pcm, PixelFormat, RawFormat, Sound};
use drupe::model::{Model, Port, load_weights};
use drupe::nn::Module;
use drupe::{DType, Tensor};
use tempfile::TempDir;

static PARSER: LazyLock<String> = LazyLock::new(|| std::env::var("DRUPE_FUZZ").expect("DRUPE_FUZZ names a parser"));
static FOLDER: LazyLock<TempDir> = LazyLock::new(|| tempfile::tempdir().expect("there is room for a folder"));
/// In a seed, this comes before the name of each entry of an archive, and a line end after it.
const ENTRY: &[u8] = b"\n#entry ";

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match PARSER.as_str() {
        "drupe" => with_file(&resealed(bytes), play),
        "pt2" => with_file(&zipped(bytes), play),
        "onnx" => with_file(bytes, play),
        "pickle" => with_file(&zipped(bytes), |path| drop(load_weights(path))),
        "npy" | "idx" => with_file(bytes, |path| drop(Array::open(path).map(first_row))),
        "frames" => frames(bytes),
        "wav" => drop(Pcm::new(bytes, None).and_then(Sound::read)),
        other => panic!("there is no parser {other}"),
    }
});

fn with_file(bytes: &[u8], read: impl FnOnce(&Path)) {
    let path = FOLDER.path().join("input");
    std::fs::write(&path, bytes).expect("the file can be written");
    read(&path);
}

/// Records the model's graph, in both modes. A valid file may ask for any amount of computing, so none is done.
fn play(path: &Path) {
    let Ok(model) = Model::load(path) else { return };
    let example = |port: &Port| Tensor::zeros(&port.example_shape()).to_dtype(port.dtype());
    let inputs: Vec<Tensor> = model.inputs().iter().map(example).collect();
    for training in [false, true] {
        model.set_training(training);
        drop(model.try_forward(&Vec::from_iter(&inputs)));
    }
}

fn first_row(array: Array) -> Option<Array> {
    array.shape().first().filter(|&&rows| rows > 0).map(|_| array.select(&[0], DType::F32))
}

/// A first byte of 0 to 2 chooses a raw format, and the next three its sizes.
fn frames(bytes: &[u8]) {
    let raw = match *bytes {
        [kind @ 0..3, height, width, stride, ..] => {
            let pixels = [PixelFormat::Yuv420, PixelFormat::Rgb, PixelFormat::Bgr][usize::from(kind)];
            let format = RawFormat::new(pixels, height.into(), width.into());
            Some(if stride == 0 { format } else { format.stride(stride.into()) })
        }
        _ => None,
    };
    Frames::new(Cursor::new(bytes.to_vec()), raw).into_iter().flatten().for_each(drop);
}

/// A .drupe file with the right length and checksum, which would otherwise stop nearly every change.
fn resealed(bytes: &[u8]) -> Vec<u8> {
    let (len, mut bytes) = (bytes.len() as u64, bytes.to_vec());
    if let Some((body, checksum)) = bytes.split_last_chunk_mut().filter(|(body, _)| body.len() >= 24) {
        body[16..24].copy_from_slice(&len.to_le_bytes());
        *checksum = crc32fast::hash(body).to_le_bytes();
    }
    bytes
}

/// The archive of the entries, if there are any.
fn zipped(bytes: &[u8]) -> Vec<u8> {
    if !bytes.starts_with(ENTRY) {
        return bytes.to_vec();
    }
    let starts: Vec<usize> =
        (0..bytes.len()).filter(|&at| bytes[at] == b'\n' && bytes[at..].starts_with(ENTRY)).collect();
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (&start, &end) in starts.iter().zip(starts[1..].iter().chain([&bytes.len()])) {
        let mut parts = bytes[start + ENTRY.len()..end].splitn(2, |&byte| byte == b'\n');
        let name = String::from_utf8_lossy(parts.next().unwrap_or_default());
        if archive.start_file(name, zip::write::SimpleFileOptions::default()).is_ok() {
            archive.write_all(parts.next().unwrap_or_default()).expect("memory can be written");
        }
    }
    archive.finish().map(Cursor::into_inner).unwrap_or_default()
}
