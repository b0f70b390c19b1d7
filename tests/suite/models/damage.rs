//! Files that are missing, foreign, damaged or hostile.

use std::io::{Cursor, Read, Write};

use super::*;

pub fn load_bytes(bytes: &[u8]) -> drupe::Result<Model> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Model::load(&file)
}

fn bytes_of(name: &str) -> Vec<u8> {
    std::fs::read(fixture(name)).unwrap()
}

fn saved_bytes(name: &str) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    load(name).save(&file).unwrap();
    std::fs::read(&file).unwrap()
}

/// A .drupe file with its checksum made right again.
fn resealed(mut bytes: Vec<u8>) -> Vec<u8> {
    let (body, checksum) = bytes.split_last_chunk_mut().unwrap();
    *checksum = crc32fast::hash(body).to_le_bytes();
    bytes
}

/// A .pt2 fixture with the entry whose name ends in `suffix` changed, and valid checksums.
pub fn edited(name: &str, suffix: &str, mut edit: impl FnMut(&mut Vec<u8>)) -> Vec<u8> {
    let mut source = zip::ZipArchive::new(Cursor::new(bytes_of(name))).unwrap();
    let mut target = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for index in 0..source.len() {
        let mut entry = source.by_index(index).unwrap();
        let path = entry.name().unwrap().into_owned();
        if !path.ends_with(suffix) {
            target.raw_copy_file(entry).unwrap();
            continue;
        }
        let mut content = Vec::new();
        entry.read_to_end(&mut content).unwrap();
        edit(&mut content);
        target.start_file(path, zip::write::SimpleFileOptions::default().compression_level(Some(1))).unwrap();
        target.write_all(&content).unwrap();
    }
    target.finish().unwrap().into_inner()
}

fn replaced(suffix: &str, old: &str, new: &str) -> Vec<u8> {
    edited("residual.pt2", suffix, |content| *content = str::from_utf8(content).unwrap().replace(old, new).into())
}

/// A seeded stream of numbers below a bound.
pub fn dice(mut state: u64) -> impl FnMut(usize) -> usize {
    move |bound| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 33) as usize % bound
    }
}

/// Whether the file loads and its program can be recorded, in both modes. Either answer is fine; a panic is not.
pub fn works(bytes: &[u8]) -> bool {
    load_bytes(bytes).is_ok_and(|model| {
        let example = |port: &drupe::model::Port| Tensor::zeros(&port.example_shape()).to_dtype(port.dtype());
        let inputs: Vec<_> = model.inputs().iter().map(example).collect();
        let inputs: Vec<_> = inputs.iter().collect();
        let in_eval = model.try_forward(&inputs).is_ok();
        model.train();
        model.try_forward(&inputs).is_ok() && in_eval
    })
}

#[test]
fn each_kind_of_bad_file_is_named() {
    let (pt2, native) = (bytes_of("counter.pt2"), saved_bytes("counter.pt2"));
    let weight = pt2.windows(12).position(|bytes| bytes == bytemuck::bytes_of(&[1f32; 3])).unwrap();
    let with_byte = |bytes: &[u8], at: usize, byte| [&bytes[..at], &[byte], &bytes[at + 1..]].concat();
    let index = "weights_config.json";
    let cases = [
        (Vec::new(), "the file is empty"),
        (b"hello".to_vec(), "not a model"),
        (bytes_of("state_dict.pt"), "torch.export.save(program"),
        (bytes_of("counter.safetensors"), "weights but no graph"),
        (bytes_of("unsupported.pt2"), "special_bessel_j0, in layer left, layer right"),
        (bytes_of("unsupported.pt2"), "special_airy_ai, in the model's forward"),
        (pt2[..pt2.len() / 2].to_vec(), "damaged or cut short"),
        (with_byte(&pt2, weight, 1), "checksum"),
        (replaced("model.json", r#""major": 8"#, r#""major": 9"#), "export schema 9."),
        (replaced("model.json", r#""groups""#, r#""novelty""#), "conv2d with novelty = 2, in layer conv"),
        (replaced(index, r#""use_pickle": false"#, r#""use_pickle": true"#), "runs no pickle"),
        (replaced(index, r#""as_int": 0"#, r#""as_int": 1"#), "outside its storage"),
        (replaced(index, r#""as_int": 4"#, r#""as_int": 4000000000"#), "above the limit"),
        (replaced(index, r#""as_int": 4"#, r#""as_int": 100000000"#), "over 32 times its size"),
        (edited("residual.pt2", "weight_0", Vec::clear), "without its values"),
        (edited("residual.pt2", "model.json", |json| *json = vec![b'['; 1 << 16]), "export schema"),
        (native[..native.len() - 1].to_vec(), "cut short"),
        (with_byte(&native, 40, 0xff), "checksum"),
        (resealed(with_byte(&native, 8, 2)), "format version 2"),
        (resealed(with_byte(&native, 30, 1)), "the limit is"),
    ];
    for (bytes, message) in cases {
        let error = load_bytes(&bytes).unwrap_err().to_string();
        assert!(error.contains(message), "{error:?} should say {message:?}");
    }
    for (path, message) in [(fixture("absent.pt2"), "absent.pt2"), (fixture(""), "folder")] {
        let error = Model::load(path).unwrap_err();
        assert!(error.kind() == ErrorKind::Io && error.to_string().contains(message), "{error}");
    }
}

#[test]
fn a_program_that_does_not_fit_together_names_the_layer() {
    let model =
        load_bytes(&replaced("model.json", r#""groups", "arg": {"as_int": 2"#, r#""groups", "arg": {"as_int": 3"#));
    let error = model.unwrap().run(&[&Tensor::zeros(&[1, 2, 11, 13])]).unwrap_err().to_string();
    assert!(error.contains("conv2d in layer conv"), "{error}");
}

#[test]
fn a_layer_whose_path_has_commas_is_named_in_full() {
    let error = Model::load(fixture("sliced.pt2")).unwrap_err().to_string();
    assert!(error.contains("special_bessel_j0, in layer layers.slice(1, None, None).0"), "{error}");
}

#[test]
fn every_truncation_and_a_flipped_bit_in_every_byte_is_caught() {
    let bytes = saved_bytes("counter.pt2");
    for at in 0..bytes.len() {
        assert!(load_bytes(&bytes[..at]).is_err(), "cut at {at}");
        let mut flipped = bytes.clone();
        flipped[at] ^= 1 << (at % 8);
        assert!(load_bytes(&flipped).is_err(), "flipped at {at}");
    }
}

/// Rounds of mutation for each file. `DRUPE_MUTATIONS` asks for a longer search.
pub fn rounds() -> usize {
    std::env::var("DRUPE_MUTATIONS").map_or(60, |rounds| rounds.parse().unwrap())
}

#[test]
fn mutated_drupe_headers_never_panic() {
    let (mut roll, traced) = (dice(1), tempfile::NamedTempFile::new().unwrap());
    Model::from_module(&traced::Primitives::new(), &Tensor::zeros(&[2, 2, 6, 6])).unwrap().save(&traced).unwrap();
    for bytes in [saved_bytes("residual_core.pt2"), saved_bytes("variety.pt2"), std::fs::read(&traced).unwrap()] {
        let header: u64 = bytemuck::pod_read_unaligned(&bytes[24..32]);
        let survivors = (0..5 * rounds()).filter(|_| {
            let mut bytes = bytes.clone();
            bytes[32 + roll(header as usize)] = [roll(8), roll(256), 251 + roll(3)][roll(3)] as u8;
            works(&resealed(bytes))
        });
        assert!((1..5 * rounds()).contains(&survivors.count()));
    }
}

#[test]
fn mutated_pt2_files_never_panic() {
    const NUMBERS: &str = "0 1 2 3 7 -1 -2 -9 65536 2147483647 9223372036854775807 -9223372036854775808 0.5 null";
    let (mut roll, numbers) = (dice(2), NUMBERS.split(' ').collect::<Vec<_>>());
    for (name, entry) in [
        ("residual_train_core.pt2", "model.json"),
        ("variety.pt2", "model.json"),
        ("variety_core.pt2", "model.json"),
        ("storage.pt2", "weights_config.json"),
    ] {
        let survivors = (0..rounds()).filter(|_| {
            works(&edited(name, entry, |json| {
                // The nodes come before the values' types, most of which nothing reads.
                let text = str::from_utf8(json).unwrap();
                let text = &text[..text.find("tensor_values").unwrap_or(text.len())];
                let is_number = |at: &usize| b" [".contains(&json[at - 1]) && !text[..*at].ends_with("kind\": ");
                let digits: Vec<_> =
                    (1..text.len()).filter(|&at| json[at].is_ascii_digit()).filter(is_number).collect();
                let at = digits[roll(digits.len())];
                json.splice(at..=at, numbers[roll(numbers.len())].bytes());
            }))
        });
        assert!((1..rounds()).contains(&survivors.count()), "{name}");
    }
    let bytes = bytes_of("counter.pt2");
    let survivors = (0..5 * rounds()).filter(|_| {
        let mut bytes = bytes.clone();
        let at = roll(bytes.len());
        bytes[at] = roll(256) as u8;
        works(&bytes)
    });
    assert!((1..5 * rounds()).contains(&survivors.count()));
}

#[test]
fn json_counts_as_what_it_takes_once_parsed() {
    let bytes = edited("residual.pt2", "model.json", |json| *json = b"[0,".repeat(1 << 20));
    let error = load_bytes(&bytes).unwrap_err().to_string();
    assert!(error.contains("over 32 times its size"), "{error}");
}

#[test]
fn tensors_may_not_share_bytes() {
    let file = tempfile::NamedTempFile::new().unwrap();
    Model::from_module(&nn::Linear::new(3, 2), &Tensor::zeros(&[1, 3])).unwrap().save(&file).unwrap();
    let mut bytes = std::fs::read(&file).unwrap();
    // The header ends with the last tensor's offset, and an empty map.
    let end = 32 + bytemuck::pod_read_unaligned::<u64>(&bytes[24..32]) as usize;
    assert_eq!(bytes[end - 2..end], [64, 0]);
    bytes[end - 2] = 0;
    assert!(load_bytes(&resealed(bytes)).unwrap_err().to_string().contains("overlaps"));
}

#[test]
#[should_panic(expected = "the limit is 16777216")]
fn a_transform_has_a_longest_line() {
    let _ = Tensor::zeros(&[100_000_007]).rfft();
}
