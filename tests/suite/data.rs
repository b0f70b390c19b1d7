//! The readers against NumPy and torchvision (`tools/fixtures/data.py`), and the order of batches.

use std::fs;
use std::path::{Path, PathBuf};

use drupe::DType;
use drupe::data::{Array, Dataset, Image, Npz, Preprocess, Scaling, Splits, digits};
use drupe::internal::Contents;

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/data").join(name)
}

/// An IDX file of bytes.
pub fn idx(shape: &[u32], values: &[u8]) -> Vec<u8> {
    let lengths = shape.iter().flat_map(|len| len.to_be_bytes());
    [0, 0, 8, shape.len() as u8].into_iter().chain(lengths).chain(values.iter().copied()).collect()
}

fn npy(header: &str) -> Vec<u8> {
    [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes()].concat()
}

fn counting(from: i8) -> Vec<f32> {
    (from..from + 24).map(f32::from).collect()
}

/// Opens `bytes` as a file, and reads all that it holds.
fn read_all(folder: &Path, bytes: &[u8]) -> drupe::Result<()> {
    let path = folder.join("file");
    fs::write(&path, bytes).unwrap();
    match Contents::open(&path)? {
        Contents::Npz(mut npz) => npz.names().to_vec().iter().try_for_each(|name| npz.read(name).map(drop)),
        Contents::Image(image) => Preprocess::new(4, 4).shorter_side(5).apply(&image).map(drop),
        _ => Ok(()),
    }
}

#[test]
fn every_type_order_and_byte_order_gives_the_plain_values() {
    let mut npz = Npz::open(fixture("types.npz")).unwrap();
    assert_eq!(npz.names().len(), 22);
    for name in npz.names().to_vec() {
        let array = npz.read(&name).unwrap();
        assert_eq!(array.shape(), [2, 3, 4], "{name}");
        assert_eq!(array.to_vec::<f32>(), counting(if name.starts_with('u') { 0 } else { -12 }), "{name}");
        assert_eq!(array.dtype().is_float(), name.starts_with('f'), "{name}");
    }
    for name in ["plain.npy", "version3.npy", "shorts.idx.gz"] {
        let array = Array::open(fixture(name)).unwrap();
        assert_eq!((array.shape(), array.to_vec::<f32>()), (&[2, 3, 4][..], counting(-12)), "{name}");
    }
}

#[test]
fn odd_arrays_are_read_or_refused_by_name() {
    let mut npz = Npz::open(fixture("odd.npz")).unwrap();
    assert_eq!(npz.read("scalar"), Array::from_vec(vec![2.5f32], &[]));
    assert_eq!(npz.read("empty"), Array::from_vec(Vec::<f32>::new(), &[0, 3]));
    assert_eq!(npz.read("flags"), Array::from_vec(vec![true, false, true], &[3]));
    for (name, cause) in [
        ("text", "holds text"),
        ("objects", "pickled"),
        ("complex", "complex numbers"),
        ("records", "holds records"),
        ("huge", "beyond int64"),
        ("absent", "it has [\"scalar\""),
    ] {
        let message = npz.read(name).unwrap_err().to_string();
        assert!(message.contains(cause) && message.contains("odd.npz"), "{message}");
    }
}

#[test]
fn written_files_are_numpy_s_and_read_back() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("out");
    Array::from_vec(counting(-12), &[2, 3, 4]).unwrap().save(&path).unwrap();
    assert_eq!(fs::read(&path).unwrap(), fs::read(fixture("plain.npy")).unwrap());

    let arrays = [
        ("z", Array::from_vec(vec![i64::MIN, 7], &[2]).unwrap()),
        ("größe", Array::from_vec(vec![true], &[]).unwrap()),
        ("a", Array::from_vec(Vec::<u8>::new(), &[3, 0]).unwrap()),
    ];
    Npz::save(&path, &arrays).unwrap();
    let mut npz = Npz::open(&path).unwrap();
    assert_eq!(npz.names(), ["z", "größe", "a"]);
    for (name, array) in arrays {
        assert_eq!(npz.read(name).unwrap(), array);
    }
}

#[test]
fn bad_files_name_their_fault() {
    let folder = tempfile::tempdir().unwrap();
    let shaped = |shape| npy(&format!("{{'descr': '<f4', 'fortran_order': False, 'shape': {shape}}}"));
    let mut bad_checksum = fs::read(fixture("shorts.idx.gz")).unwrap();
    *bad_checksum.iter_mut().nth_back(5).unwrap() ^= 1;
    for (bytes, cause) in [
        (vec![], "empty"),
        (b"a,b\n1,2\n".to_vec(), "is not a .npy"),
        (shaped("(1000000,)"), "cut short"),
        (shaped("(4294967296, 4294967296)"), "limit of 4 TiB"),
        (shaped("(0, 4294967296, 4294967296)"), "limit of 4 TiB"),
        (shaped(&format!("({})", "1, ".repeat(17))), "the limit is 16"),
        (shaped("(-1,)"), "no valid shape"),
        (idx(&[2], &[1, 2, 3]), "holds more than"),
        (bad_checksum, "checksum"),
    ] {
        let message = read_all(folder.path(), &bytes).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_file_cut_short_is_refused_and_no_changed_byte_panics() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["plain.npy", "shorts.idx.gz", "types.npz", "palette.png", "turned.jpg", "progressive.jpg"] {
        let bytes = fs::read(fixture(name)).unwrap();
        // A PNG's pixels are whole without its last 16 bytes.
        for position in (0..bytes.len() - 16).step_by(bytes.len().div_ceil(150)) {
            assert!(read_all(folder.path(), &bytes[..position]).is_err(), "{name} cut at {position}");
            let mut changed = bytes.clone();
            changed[position] ^= 1 << (position % 8);
            if let Err(fault) = read_all(folder.path(), &changed) {
                assert!(fault.to_string().starts_with(folder.path().to_str().unwrap()), "{fault}");
            }
        }
    }
}

#[test]
fn pictures_come_out_as_torchvision_s() {
    let mut expected = Npz::open(fixture("preprocessed.npz")).unwrap();
    let recipes = [
        ("crop", Preprocess::new(10, 10).shorter_side(15).scaling(Scaling::imagenet()), 0.225),
        ("stretch", Preprocess::new(31, 6), 1.0),
        ("grey", Preprocess::new(8, 8).grey(true), 1.0),
    ];
    let pictures =
        ["noise.png", "palette.png", "grey_alpha.png", "checkerboard.png", "progressive.jpg", "cmyk.jpg", "turned.jpg"];
    for name in pictures {
        let image = Image::open(fixture(name)).unwrap();
        // JPEG leaves decoders free in their rounding and in how they enlarge the colour planes.
        let levels = if name.ends_with(".jpg") { 3.01 } else { 0.001 };
        for (recipe, preprocess, std) in &recipes {
            let (actual, wanted) =
                (preprocess.apply(&image).unwrap(), expected.read(&format!("{name} {recipe}")).unwrap());
            assert_eq!(actual.shape(), wanted.shape());
            let errors = actual.to_vec::<f32>().into_iter().zip(wanted.to_vec::<f32>()).map(|(a, b)| (a - b).abs());
            let worst = errors.fold(0.0, f32::max) * std * 255.0;
            assert!(worst <= levels, "{name} {recipe}: off by {worst} levels");
        }
    }

    let full = Preprocess::imagenet().apply(&Image::open(fixture("noise.png")).unwrap()).unwrap();
    assert_eq!(full.shape(), [1, 3, 224, 224]);
    let full = full.to_vec::<f32>();
    let sampled: Vec<f32> = full.chunks(224).step_by(7).flat_map(|row| row.iter().step_by(7)).copied().collect();
    assert_eq!(sampled, expected.read("imagenet").unwrap().to_vec::<f32>());
}

#[test]
fn a_sliver_of_a_picture_is_cropped_without_being_enlarged_whole() {
    let sliver = Image::from_rgb(1, 500_000, vec![51; 1_500_000]).unwrap();
    let values = Preprocess::new(224, 224).shorter_side(256).apply(&sliver).unwrap().to_vec::<f32>();
    assert!(values.iter().all(|&value| value == 0.2));
}

#[test]
fn a_scaling_survives_as_text_and_checks_its_channels() {
    assert_eq!(Scaling::imagenet().to_string().parse(), Ok(Scaling::imagenet()));
    let rows = Array::from_vec(vec![2u8, 4, 6, 8], &[2, 2]).unwrap();
    let scale = |text: &str| text.parse::<Scaling>()?.apply(&rows, &[1, 0]);
    assert_eq!(scale("range=2 mean=1,2 std=0.5").unwrap().to_vec::<f32>(), [4.0, 4.0, 0.0, 0.0]);
    for bad in ["range=0", "std=1,2,3", "mean=nan", "range=1,2", "gamma=2", "255"] {
        assert!(scale(bad).is_err(), "{bad}");
    }
}

#[test]
fn batches_cover_each_sample_once_in_an_order_fixed_by_seed_and_epoch() {
    let numbers = Array::from_vec((0..50).collect::<Vec<u8>>(), &[50]).unwrap();
    let dataset = Dataset::new(numbers.clone(), numbers).unwrap().scaled(Scaling::new(2.0)).unwrap();
    let order = |batches: drupe::data::Batches| -> Vec<i64> {
        let targets = batches.map(|(x, y)| {
            let y = y.to_vec::<i64>().unwrap();
            assert_eq!(x.to_vec::<f32>().unwrap(), y.iter().map(|&y| y as f32 / 2.0).collect::<Vec<_>>());
            y
        });
        targets.flatten().collect()
    };
    let in_order = order(dataset.batches(16));
    assert_eq!(in_order, (0..50).collect::<Vec<_>>());
    assert_eq!(dataset.batches(16).map(|(x, _)| x.shape()[0]).collect::<Vec<_>>(), [16, 16, 16, 2]);

    let shuffled = order(dataset.batches(16).shuffle(1).epoch(2));
    assert_eq!(shuffled, order(dataset.batches(7).shuffle(1).epoch(2)));
    assert_eq!(shuffled[32..], order(dataset.batches(16).shuffle(1).epoch(2).starting_at(2)));
    for (seed, epoch) in [(2, 1), (1, 3), (2, 2)] {
        let mut other = order(dataset.batches(16).shuffle(seed).epoch(epoch));
        assert!(other != shuffled && other != in_order);
        other.sort_unstable();
        assert_eq!(other, in_order);
    }
}

#[test]
fn an_idx_folder_is_scaled_and_an_npz_is_taken_as_it_is() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, bytes: Vec<u8>| fs::write(folder.path().join(name), bytes).unwrap();
    let fault = || Splits::open(folder.path()).unwrap_err().to_string();
    assert!(fault().contains("no IDX files"));
    write("train-images-idx3-ubyte", idx(&[2, 1, 2], &[0, 51, 102, 255]));
    assert!(fault().contains("no labels"));
    write("train-labels-idx1-ubyte", idx(&[3], &[1, 0, 1]));
    assert!(fault().contains("one row each"));
    write("train-labels-idx1-ubyte", idx(&[2], &[1, 0]));
    write("t10k-images.idx3-ubyte", idx(&[1, 1, 2], &[9, 9]));
    write("t10k-labels.idx1-ubyte", idx(&[1], &[1]));

    let splits = Splits::open(folder.path()).unwrap();
    assert_eq!((splits.train.inputs().unwrap().dtype(), splits.validation.unwrap().len()), (DType::U8, 1));
    let (x, y) = splits.train.batches(8).next().unwrap();
    assert_eq!((x.shape(), x.to_vec::<f32>().unwrap()), (&[2, 1, 1, 2][..], vec![0.0, 0.2, 0.4, 1.0]));
    assert_eq!((y.dtype(), y.to_vec::<i64>().unwrap()), (DType::I64, vec![1, 0]));

    let path = folder.path().join("set.npz");
    Npz::save(&path, &[("y", splits.train.targets().clone()), ("x", splits.train.inputs().unwrap())]).unwrap();
    let splits = Splits::open(&path).unwrap();
    assert!(splits.validation.is_none());
    assert_eq!(splits.train.batches(8).next().unwrap().0.to_vec::<f32>().unwrap(), [0.0, 51.0, 102.0, 255.0]);
}

#[test]
fn the_digits_are_scikit_learn_s() {
    let Splits { train, validation: Some(held_out), .. } = digits() else { panic!("no digits are held out") };
    assert_eq!((train.inputs().unwrap().shape(), held_out.len()), (&[1437, 1, 8, 8][..], 360));
    let mut counts = [0; 10];
    for label in [train.targets(), held_out.targets()].into_iter().flat_map(Array::to_vec::<u8>) {
        counts[usize::from(label)] += 1;
    }
    assert_eq!(counts, [178, 182, 177, 183, 181, 182, 181, 179, 174, 180]);
    assert_eq!(held_out.inputs().unwrap().to_vec::<u8>()[..8], [0, 0, 5, 13, 9, 1, 0, 0]);
}

#[test]
fn a_stored_recipe_cannot_ask_for_gigabytes() {
    let dot = Image::from_rgb(1, 1, vec![0; 3]).unwrap();
    for (height, width) in [(16384, 16384), (1, 67108864)] {
        let stored = format!("size={height}x{width}").parse::<Preprocess>().unwrap_err();
        for error in [stored, Preprocess::new(height, width).apply(&dot).unwrap_err()] {
            assert!(error.to_string().contains("the limits are"), "{error}");
        }
    }
}

#[test]
fn a_deep_picture_is_limited_by_its_bytes() {
    let chunk = |body: &[u8]| {
        [&(body.len() as u32 - 4).to_be_bytes()[..], body, &crc32fast::hash(body).to_be_bytes()[..]].concat()
    };
    // 16,384 a side, in RGBA of 16 bits.
    let header = chunk(b"IHDR\0\0\x40\0\0\0\x40\0\x10\x06\0\0\0");
    let png = [b"\x89PNG\r\n\x1a\n".to_vec(), header, chunk(b"IDAT\x78\x9c"), chunk(b"IEND")].concat();
    let error = Image::decode(&png).unwrap_err().to_string();
    assert!(error.contains("over the limit of 1 GiB"), "{error}");
}
