//! From the files on the command line to arrays in the shapes that the model takes.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use drupe::data::{Array, Columns, Frames, Npz, Pcm, Reader, Scaling, Table};
use drupe::internal::{Contents, Order, Piped, files_to_run, is_cifar, is_mjpeg, is_text};
use drupe::model::Port;
use drupe::{DType, Result};

use super::camera::CameraFlags;
use super::lens::{Lens, Shot};
use super::microphone::Microphone;
use crate::console;
use crate::files::{about, is_digits, open_splits};
use crate::network::conform;
use crate::pictures::Recipe;

/// The files of one run of the model, with the name of their class if their folder gives it.
pub type Job = (Vec<PathBuf>, Option<String>);

/// Puts a folder's pictures or sounds in its place, and groups the files by the model's number of inputs.
pub fn jobs(paths: &[PathBuf], inputs: usize) -> Result<Vec<Job>> {
    if inputs == 0 {
        return Ok(vec![(Vec::new(), None)]);
    }
    let mut jobs = Vec::new();
    for group in paths.chunks(inputs) {
        if let [folder] = group
            && folder.is_dir()
            && let (files, note) = files_to_run(folder)?
            && !files.is_empty()
            // A data set of another kind may have a stray picture beside it.
            && !Reader::new().open(folder).is_ok_and(|splits| splits.preprocess.is_none() && splits.clip.is_none())
        {
            note.iter().for_each(|note| console::note(format!("note: {note}")));
            jobs.extend(files.into_iter().map(|(path, class)| (vec![path], class)));
        } else {
            jobs.push((group.to_vec(), None));
        }
    }
    Ok(jobs)
}

/// One array for the model, and what is still to be done to each batch of it.
pub struct Input {
    pub array: Array,
    pub scaling: Option<Scaling>,
}

/// All the model's inputs, for any number of samples.
pub struct Samples {
    pub origin: PathBuf,
    pub inputs: Vec<Input>,
    /// The right answers, if the file has them. NaN stands for one that is missing.
    pub targets: Option<Array>,
    /// The cells that the inputs were made from.
    pub table: Option<Table>,
    /// If the samples are pictures, one for each.
    pub shots: Vec<Shot>,
    /// For a window of a sound, its number and the second at which it starts.
    pub window: Option<(usize, f64)>,
}

impl Samples {
    pub fn new(origin: &Path) -> Self {
        Self { origin: origin.into(), inputs: Vec::new(), targets: None, table: None, shots: Vec::new(), window: None }
    }

    /// Joins single pictures of one shape.
    fn joined(parts: Vec<Self>) -> Result<Self> {
        let arrays: Vec<_> = parts.iter().map(|part| part.inputs[0].array.clone()).collect();
        let targets = parts.iter().map(|part| part.targets.as_ref().map_or(f32::NAN, |class| class.to_vec()[0]));
        let mut joined = Self::new(&parts[0].origin);
        joined.targets = Some(Array::from_vec(targets.collect(), &[parts.len()])?);
        let array = if let [only] = &arrays[..] { only.clone() } else { Array::concat(&arrays)? };
        joined.inputs.push(Input { array, scaling: None });
        joined.shots.extend(parts.into_iter().flat_map(|part| part.shots));
        Ok(joined)
    }
}

/// What a job turned out to be.
pub enum Read {
    Samples(Samples),
    Stream(PathBuf, Frames),
    Sound(PathBuf, Pcm<'static>),
}

/// Joins neighbouring pictures of one shape into batches. `size` goes from a picture's values to a batch's pictures.
pub fn gathered(
    reads: impl Iterator<Item = Result<Read>>,
    size: impl Fn(usize) -> usize,
) -> impl Iterator<Item = Result<Read>> {
    let mut reads = reads.peekable();
    let shape = |read: &Result<Read>| match read {
        Ok(Read::Samples(samples)) if !samples.shots.is_empty() => Some(samples.inputs[0].array.shape().to_vec()),
        _ => None,
    };
    std::iter::from_fn(move || {
        let Some(first) = shape(reads.peek()?) else { return reads.next() };
        let mut parts = Vec::new();
        while parts.len() < size(first.iter().product()).max(1)
            && let Some(Ok(Read::Samples(next))) = reads.next_if(|read| shape(read).as_ref() == Some(&first))
        {
            parts.push(next);
        }
        Some(Samples::joined(parts).map(Read::Samples))
    })
}

/// Makes a remark, unless an earlier file has caused the same one.
pub fn say(remark: String) {
    static SAID: Mutex<Vec<String>> = Mutex::new(Vec::new());
    let mut said = SAID.lock().unwrap_or_else(PoisonError::into_inner);
    if !said.contains(&remark) {
        console::note(&remark);
        said.push(remark);
    }
}

/// What reading needs to know of the model. It goes to the thread that reads ahead.
pub struct Feed {
    pub ports: Vec<Port>,
    pub lens: Lens,
    pub camera: CameraFlags,
    pub microphone: Microphone,
    pub reader: Reader,
    pub columns: Option<Columns>,
    pub labels: Vec<String>,
    /// Whether a data set gives its training part, even if it has a held-out one.
    pub prefers_training: bool,
}

impl Feed {
    /// Reads one file that holds all the inputs, or one file for each input.
    pub fn read(&self, (paths, class): &Job) -> Result<Read> {
        let mut samples = Samples::new(paths.first().map_or(Path::new("result"), PathBuf::as_path));
        let single = self.ports.len() == 1;
        if let Some(number) = self.labels.iter().position(|label| Some(label) == class.as_ref()) {
            samples.targets = Some(Array::from_vec(vec![number as i64], &[1])?);
        } else if class.is_some() && !self.labels.is_empty() {
            say("note: accuracy counts only the files in subfolders named after the model's classes".into());
        }
        for (path, port) in paths.iter().zip(self.ports.clone()) {
            if single && self.microphone.streams() {
                return Ok(Read::Sound(path.clone(), self.microphone.open(path)?));
            }
            if single && (self.camera.given() || (class.is_none() && is_mjpeg(path))) {
                return Ok(Read::Stream(path.clone(), self.camera.open(path)?));
            }
            if is_digits(path) || path.is_dir() || is_cifar(path) {
                let splits = open_splits(path, &self.reader)?;
                let data = splits.validation.filter(|_| !self.prefers_training).unwrap_or(splits.train);
                samples.inputs.push(self.pixels(&data.inputs()?, data.scaling().cloned(), &port)?);
                samples.targets = Some(data.targets().clone());
                continue;
            }
            if is_text(path) || (self.columns.is_some() && !path.is_file()) {
                self.table(path, &port, &mut samples)?;
                continue;
            }
            if self.columns.is_some() {
                say("warning: the model was trained on a table; an array must be standardised as that was".into());
            }
            let piped = path.as_os_str() == "-" || (single && !path.is_file());
            let raw = self.microphone.expected().filter(|_| single);
            let contents = match if piped { Piped::open(path, raw)? } else { Piped::File(Contents::open(path)?) } {
                Piped::File(contents) => contents,
                Piped::Frames(frames) if single => return Ok(Read::Stream(path.clone(), frames)),
                Piped::Sound(pcm) if single => return Ok(Read::Sound(path.clone(), pcm)),
                Piped::Frames(_) | Piped::Sound(_) => {
                    refuse!("a stream needs a model with one input, not {}", self.ports.len())
                }
            };
            match contents {
                Contents::Npy(array) => samples.inputs.push(self.array(&array, &port)?),
                Contents::Idx(array) => {
                    let scaling = (array.dtype() == DType::U8).then(Scaling::pixels);
                    samples.inputs.push(self.pixels(&array, scaling, &port)?);
                }
                Contents::Image(image) => {
                    let picture = self.lens.sample(path, image, None, &port)?;
                    samples.inputs.extend(picture.inputs);
                    samples.shots.extend(picture.shots.into_iter().filter(|_| single));
                }
                Contents::Sound(sound) => {
                    samples.inputs.push(self.microphone.input(&sound, &port).map_err(about(path))?)
                }
                Contents::Npz(npz) if paths.len() == 1 => self.archive(npz, &mut samples)?,
                _ => refuse!("{}: give one .npz with all the model's inputs, or one .npy for each", path.display()),
            }
        }
        Ok(Read::Samples(samples))
    }

    /// Takes each input from the array of its name, and the rest in order.
    fn archive(&self, mut npz: Npz, samples: &mut Samples) -> Result<()> {
        let names = npz.names().to_vec();
        let has = |name: &str| names.iter().any(|known| known == name);
        let ports = self.ports.clone();
        let mut spare: Vec<_> = names.iter().filter(|name| ports.iter().all(|port| port.name() != *name)).collect();
        if ports.len() == 1 {
            // A training set may have been saved with its targets first.
            spare.order_by_key(|name| (*name != "x", *name != "x_test"));
        }
        let mut spare = spare.into_iter().map(String::as_str);
        for port in &ports {
            let Some(name) = Some(port.name()).filter(|name| has(name)).or_else(|| spare.next()) else {
                refuse!("{} has the arrays {names:?}, and none is left for {port}", samples.origin.display());
            };
            samples.inputs.push(self.array(&npz.read(name)?, port)?);
        }
        samples.targets = spare.find(|name| *name == "y").and_then(|name| npz.read(name).ok());
        Ok(())
    }

    /// A table by the columns that the model stores, or else as plain numbers, perhaps with the target last.
    fn table(&self, path: &Path, port: &Port, samples: &mut Samples) -> Result<()> {
        let table = self.reader.table(path)?;
        let (count, mut notes) = (table.rows().len(), table.notes().to_vec());
        if let Some(columns) = &self.columns {
            let rows = columns.encode(&table).map_err(about(path))?;
            notes.extend(rows.notes);
            let targets = rows.targets.iter().map(|target| target.map_or(f32::NAN, |target| target as f32));
            samples.targets = Some(Array::from_vec(targets.collect(), &[count])?);
            samples.inputs.push(Input { array: conform(&rows.inputs, port, true)?, scaling: None });
        } else {
            let mut array = table.to_array().map_err(about(path))?;
            let (width, sample) = (array.shape()[1], port.example_shape().into_iter().skip(1).collect::<Vec<_>>());
            let wanted: usize = sample.iter().product();
            if width == wanted + 1 {
                notes.push(format!("the last column, {:?}, is taken for the target", table.names()[wanted]));
                let values = array.to_vec::<f32>();
                samples.targets =
                    Some(Array::from_vec(values.chunks(width).map(|row| row[wanted]).collect(), &[count])?);
                let inputs = values.chunks(width).flat_map(|row| &row[..wanted]).copied();
                array = Array::from_vec(inputs.collect(), &[count, wanted])?;
            }
            let array = array.reshape(&[&[count], &sample[..]].concat()).unwrap_or(array);
            let whole = !port.dtype().is_float() && array.to_vec::<f32>().iter().all(|value| value.fract() == 0.0);
            let array = if whole { array.select(&Vec::from_iter(0..count), port.dtype()) } else { array };
            samples.inputs.push(self.array(&array, port)?);
        }
        notes.into_iter().for_each(|note| say(format!("note: {note}")));
        samples.table = Some(table);
        Ok(())
    }

    fn stored(&self) -> Option<Scaling> {
        self.lens.preparation.stored.clone()
    }

    fn array(&self, array: &Array, port: &Port) -> Result<Input> {
        let array = conform(array, port, false)?;
        let scaling = self.stored();
        if let Some(range) = scaling.as_ref().map(Scaling::range).filter(|&range| range > 1.0)
            && array.dtype().is_float()
            && array.shape().first().is_some_and(|&rows| rows > 0)
            && array.select(&[0], DType::F32).to_vec::<f32>().iter().all(|value| value.abs() <= 1.0)
        {
            say(format!(
                "warning: the model divides its input by {range}; if these values are scaled already, \
                 pass --preprocess none"
            ));
        }
        Ok(Input { array, scaling })
    }

    /// Images from a data set, which has a scaling of its own for a model that has none.
    fn pixels(&self, array: &Array, own: Option<Scaling>, port: &Port) -> Result<Input> {
        let own = own.filter(|_| self.lens.preparation.recipe != Some(Recipe::None) && port.dtype().is_float());
        if let (None, Some(own)) = (self.stored(), &own) {
            say(format!("note: the model stores no scaling, so pixels are divided by {}", own.range()));
        }
        Ok(Input { array: conform(array, port, true)?, scaling: self.stored().or(own) })
    }
}
