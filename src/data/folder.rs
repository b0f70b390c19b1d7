//! Folders of pictures or of sounds, with a subfolder for each class.

use std::collections::HashSet;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::file::first_bytes;
use super::listing::{children, file_name};
use super::{Array, Clip, Dataset, Image, Preprocess, Reader, Sound, Splits, image, mapped, pcm};
use crate::error::bail;
use crate::order::Order as _;
use crate::{Error, Result};

/// The files that are looked at to choose a size and the number of channels, or a length.
const SURVEYED: usize = 16;
const HELD_OUT: [&str; 5] = ["val", "valid", "validation", "test", "testing"];
/// What speech models are trained at.
pub const SAMPLE_RATE: u32 = 16000;
/// The length of a clip that is not given: a multiple of the first, within the others.
const CLIP_SECONDS: [f64; 3] = [0.25, 1.0, 10.0];

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Medium {
    #[default]
    Pictures,
    Sounds,
}

/// A file, with the name of the subfolder that it is under.
pub type Entry = (PathBuf, Option<String>);

/// The files of a folder that are of one medium.
#[derive(Default)]
struct Listing {
    medium: Medium,
    train: Vec<Entry>,
    held_out: Vec<Entry>,
    skipped: Vec<PathBuf>,
}

impl Listing {
    /// Whichever medium it has more of.
    fn of(folder: &Path) -> Result<Self> {
        let pictures = Self::of_medium(folder, Medium::Pictures)?;
        let count = |listing: &Self| listing.train.len() + listing.held_out.len();
        if pictures.skipped.len() <= count(&pictures) {
            return Ok(pictures);
        }
        let sounds = Self::of_medium(folder, Medium::Sounds)?;
        Ok(if count(&sounds) > count(&pictures) { sounds } else { pictures })
    }

    fn of_medium(folder: &Path, medium: Medium) -> Result<Self> {
        let mut listing = Self { medium, ..Self::default() };
        let children = children(folder)?;
        let part = |names: &[&str]| {
            let named =
                |name: &&str| children.iter().find(|path| file_name(path).eq_ignore_ascii_case(name) && path.is_dir());
            names.iter().find_map(named)
        };
        match part(&["train", "training"]) {
            // Beside `car` and `plane`, a `train` with no subfolders is a class.
            Some(train) if self::children(train)?.iter().any(|path| path.is_dir() && !is_hidden(path)) => {
                listing.train = listing.walk(train)?;
                listing.held_out = part(&HELD_OUT).map(|part| listing.walk(part)).transpose()?.unwrap_or_default();
            }
            _ => listing.train = listing.walk(folder)?,
        }
        Ok(listing)
    }

    /// Every file of the medium under `folder`, in the order of the paths.
    fn walk(&mut self, folder: &Path) -> Result<Vec<Entry>> {
        let (mut found, mut seen, mut pending) = (Vec::new(), HashSet::new(), vec![(folder.to_owned(), None)]);
        while let Some((folder, class)) = pending.pop() {
            // Links may lead in a circle.
            if !seen.insert(folder.canonicalize().map_err(|cause| Error::io("read", &folder, &cause))?) {
                continue;
            }
            for path in children(&folder)? {
                if is_hidden(&path) || !(path.is_dir() || self.medium.has(&path)) {
                    self.skipped.push(path);
                } else if path.is_dir() {
                    let class = class.clone().or_else(|| Some(file_name(&path)));
                    pending.push((path, class));
                } else {
                    found.push((path, class.clone()));
                }
            }
        }
        found.order_by(Ord::cmp);
        Ok(found)
    }

    fn note(&self) -> Option<String> {
        let (count, first) = (self.skipped.len(), self.skipped.iter().min_by_key(|path| is_hidden(path))?.display());
        let formats = if self.medium == Medium::Pictures { "JPEG or PNG" } else { "WAV" };
        Some(format!("skipped {count} that are hidden, in no class or not {formats} files, such as {first}"))
    }
}

fn is_hidden(path: &Path) -> bool {
    let name = file_name(path);
    name.starts_with('.') || ["__MACOSX", "@eaDir"].contains(&name.as_str())
}

impl Medium {
    /// A file that is named as one of its own counts, so that its damage is reported and not passed over.
    fn has(self, path: &Path) -> bool {
        type Test = fn(&[u8]) -> bool;
        let (endings, is_start): (&[&str], Test) = match self {
            Self::Pictures => (&["jpg", "jpeg", "png"], |start| image::format(start).is_some()),
            Self::Sounds => (&["wav", "wave"], pcm::is_wav),
        };
        let named = path.extension().is_some_and(|end| endings.iter().any(|ending| end.eq_ignore_ascii_case(ending)));
        let start = || File::open(path).ok().and_then(|mut file| first_bytes(&mut file).ok());
        path.is_file() && (named || start().is_some_and(|start| is_start(&start)))
    }
}

/// The held-out files of a folder, or else all of them, and a remark on what was skipped.
pub fn to_run(folder: &Path) -> Result<(Vec<Entry>, Option<String>)> {
    let listing = Listing::of(folder)?;
    let note = listing.note();
    Ok((if listing.held_out.is_empty() { listing.train } else { listing.held_out }, note))
}

/// The data set of a folder, if it has pictures or sounds.
pub(super) fn read_folder(folder: &Path, options: &Reader) -> Result<Option<Splits>> {
    let mut listing = Listing::of(folder)?;
    if listing.train.is_empty() {
        return Ok(None);
    }
    let [train, held_out] = [&mut listing.train, &mut listing.held_out].map(|part| {
        listing.skipped.extend(part.extract_if(.., |(_, class)| class.is_none()).map(|(path, _)| path));
        part.drain(..).filter_map(|(path, class)| Some((path, class?))).collect::<Vec<_>>()
    });
    let mut classes: Vec<String> = train.iter().map(|(_, class)| class.clone()).collect();
    classes.dedup();
    if !classes.is_empty() && classes.iter().all(|class| options.classes.contains(class)) {
        classes.clone_from(&options.classes);
    }
    if classes.len() < 2 {
        let (folder, count) = (folder.display(), classes.len());
        let files = if listing.medium == Medium::Pictures { "pictures" } else { "sounds" };
        bail!(Input, "{folder} has {files} of {count} classes; put those of each class in a subfolder of its name");
    }
    let mut notes = Vec::from_iter(listing.note());
    if listing.medium == Medium::Sounds {
        let clip = options.clip.map_or_else(|| survey_sounds(&train, options, &mut notes), Ok)?;
        let sounds = |files| dataset(files, &classes, move |path| clip.apply(&Sound::open(path)?));
        let splits = Splits::new(sounds(train)?, (!held_out.is_empty()).then(|| sounds(held_out)).transpose()?);
        return Ok(Some(Splits { classes, notes, clip: Some(clip), ..splits }));
    }
    let preprocess = match &options.preprocess {
        Some(given) => given.clone(),
        None => survey(&train, options, &mut notes)?,
    };
    let pictures = |files| {
        let recipe = preprocess.clone();
        let pixels = move |path: &Path| recipe.pixels(&Image::open(path)?);
        dataset(files, &classes, pixels)?.scaled(preprocess.pixel_scaling().clone())
    };
    let splits = Splits::new(pictures(train)?, (!held_out.is_empty()).then(|| pictures(held_out)).transpose()?);
    Ok(Some(Splits { classes, notes, preprocess: Some(preprocess), ..splits }))
}

/// Keeps the pictures' size if they share a small one, and makes them grey if they look so.
fn survey(pictures: &[(PathBuf, String)], options: &Reader, notes: &mut Vec<String>) -> Result<Preprocess> {
    let (mut sizes, mut grey) = (Vec::new(), true);
    for (path, _) in pictures.iter().step_by(pictures.len().div_ceil(SURVEYED)) {
        let image = Image::open(path)?;
        grey &= image.rgb().as_chunks().0.iter().all(|[red, green, blue]| red == green && green == blue);
        sizes.push([image.height(), image.width()]);
    }
    sizes.order_by_key(|[height, width]| height * width);
    let [height, width] = options.image_size.unwrap_or_else(|| match sizes[sizes.len() / 2] {
        [height, width] if height.max(width) <= options.largest_side => [height, width],
        _ => [options.largest_side; 2],
    });
    notes.push(format!("pictures are stretched to {height} x {width}, in {}", if grey { "grey" } else { "colour" }));
    Ok(Preprocess::new(height, width).grey(grey))
}

/// A clip that holds all of three in four sounds.
fn survey_sounds(sounds: &[(PathBuf, String)], options: &Reader, notes: &mut Vec<String>) -> Result<Clip> {
    let usual = || {
        let surveyed = sounds.iter().step_by(sounds.len().div_ceil(SURVEYED));
        let mut lengths = surveyed.map(|(path, _)| Ok(Sound::open(path)?.seconds())).collect::<Result<Vec<_>>>()?;
        lengths.order_by(f64::total_cmp);
        let [step, least, most] = CLIP_SECONDS;
        Ok(((lengths[lengths.len() * 3 / 4] / step).ceil() * step).clamp(least, most))
    };
    let (seconds, rate) = (options.clip_seconds.map_or_else(usual, Ok)?, options.sample_rate.unwrap_or(SAMPLE_RATE));
    notes.push(format!("each sound is cut or padded to {seconds} s, at {rate} Hz, and is one sample"));
    Clip::new(rate, (seconds * f64::from(rate)).round() as usize)
}

/// `read` makes a batch of one sample from a file.
fn dataset(
    files: Vec<(PathBuf, String)>,
    classes: &[String],
    read: impl Fn(&Path) -> Result<Array> + Send + Sync + 'static,
) -> Result<Dataset> {
    let number = |(path, class): &(PathBuf, String)| match classes.iter().position(|known| known == class) {
        Some(number) => Ok(number as i64),
        None => bail!(Input, "{}: there are no training files of the class {class:?}", path.display()),
    };
    let targets = Array::from_vec(files.iter().map(number).collect::<Result<_>>()?, &[files.len()])?;
    // Each epoch wants every file once, so keeping the first ones serves as well as any eviction would.
    let (cache, cached) = (vec![OnceLock::<Array>::new(); files.len()], AtomicUsize::new(0));
    let paths = files.iter().map(|(path, _)| path.clone()).collect();
    let input = move |row: usize| {
        if let Some(sample) = cache[row].get() {
            return Ok(sample.clone());
        }
        let sample = read(&files[row].0)?;
        let sample = sample.reshape(&sample.shape()[1..])?;
        if cached.fetch_add(sample.byte_len(), Ordering::Relaxed) < mapped::memory_share() / 2 {
            cache[row].get_or_init(|| sample.clone());
        }
        Ok(sample)
    };
    let mut data = Dataset::from_fn(targets, input)?;
    data.files = paths;
    Ok(data)
}
