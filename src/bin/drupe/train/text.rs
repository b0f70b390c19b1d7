//! `drupe train` on a text: a model learns to tell each next character.

use std::num::NonZero;
use std::path::Path;

use drupe::data::{Dataset, Vocabulary};
use drupe::internal::zoo;
use drupe::nn::{Forward, Module, Visitor};
use drupe::{Device, Result, Tensor};

use super::adapt::parameter_count;
use super::task::Loss;
use super::{Lesson, Train};
use crate::compute::spelling;
use crate::console;
use crate::files::{about, has_extension, is_digits};
use crate::language::{Language, VOCABULARY, composed};
use crate::network::{Network, Sizes, builtin_name};

const BATCH_SIZE: usize = 32;
/// Unless asked, training takes the epochs that make this many steps, up to `MAX_EPOCHS`.
const STEPS: usize = 1000;
const MAX_EPOCHS: usize = 10;
/// The share at the end of a text that is held out, if it fills a window.
const HELD_OUT: f64 = 0.1;
/// The windows of a short text overlap until there are about this many.
const WINDOWS: usize = 1024;

impl Train {
    /// Whether the model is one of characters or, if none is named, the data is a text with no column to predict.
    pub(super) fn learns_text(&self, loaded: Option<&Network>) -> bool {
        if let Some(network) = loaded {
            return network.model.metadata().text(VOCABULARY).is_some();
        }
        if let Some(model) = &self.model {
            return builtin_name(model).is_some_and(|name| zoo::TEXT_NAMES.contains(&name));
        }
        let data = &self.source.data;
        let plain = if has_extension(data, "gz") { data.with_extension("") } else { data.clone() };
        has_extension(&plain, "txt") && self.source.target.is_none()
    }

    pub(super) fn train_on_text(&self, loaded: Option<Network>, device: &Device) -> Result<()> {
        let (name, path) = (self.model.as_deref().unwrap_or(Path::new("lstm")), &self.source.data);
        if is_digits(path) || path.is_dir() || has_extension(path, "npz") || self.source.target.is_some() {
            refuse!("{} learns from a text; give --data a text file, and no --target", name.display());
        }
        let loss = Loss::CrossEntropy;
        if let Some(other) = self.loss.filter(|&given| given != loss) {
            refuse!("a text is learnt with cross-entropy, not with --loss {}", spelling(other));
        }
        let text = self.read_text(path)?;
        let mut network = loaded.map_or_else(|| self.new_model(name, &text, device), Ok)?;
        self.weights.load_into(&mut network.model)?;
        self.freezing.apply(&mut network, &[]).map_err(about(name))?;
        network.model.free_batch().map_err(about(name))?;
        let language = Language::of(&network).map_err(about(name))?;
        let (data, validation) = self.windows(text, &language)?;

        if self.model.is_none() {
            console::note("note: the file is taken for a text; if it is a table, pass --model mlp");
        }
        let scores = ClassesSecond(network.trainable()?.0);
        console::note(format!(
            "training {} ({} parameters, {} distinct characters) on {} windows of {}, {} held out; device: {}",
            name.display(),
            parameter_count(&scores),
            language.vocabulary.characters().len(),
            data.len(),
            language.context,
            validation.as_ref().map_or(0, Dataset::len),
            device.name()
        ));
        let batch_size = self.batch_size.map_or(BATCH_SIZE, NonZero::get);
        let epochs = STEPS.div_ceil(data.len().div_ceil(batch_size)).min(MAX_EPOCHS);
        let classes = language.vocabulary.characters().iter().map(|character| format!("{character:?}")).collect();
        let lesson = Lesson::new(name, &network, &data, validation.as_ref(), loss, batch_size);
        self.fit(&scores, &Lesson { epochs, classes, ..lesson }, device)?;
        self.finish(&mut network, loss, device)
    }

    fn read_text(&self, path: &Path) -> Result<String> {
        let text = composed(self.source.text.read(path)?);
        if text.chars().nth(1).is_none() {
            refuse!("{} has fewer than two characters, so there is nothing to learn", path.display());
        }
        Ok(text)
    }

    fn new_model(&self, name: &Path, text: &str, device: &Device) -> Result<Network> {
        let vocabulary = Vocabulary::new(text);
        let context = text.chars().skip(1).take(zoo::CONTEXT).count();
        let sizes = Sizes::new(&[context], vocabulary.characters().len(), &self.hidden);
        let mut network = Network::open(name, Some(sizes), device)?;
        network.model.metadata_mut().set_text(VOCABULARY, vocabulary.to_string());
        Ok(network)
    }

    /// The windows to learn from, and those to judge by.
    fn windows(&self, text: String, language: &Language) -> Result<(Dataset, Option<Dataset>)> {
        let (path, &Language { ref vocabulary, context }) = (&self.source.data, language);
        let mut text = language.known(text, path.display());
        let held_out = match &self.source.val {
            Some(path) => Some(language.known(self.read_text(path)?, path.display())),
            None => {
                let count = (text.chars().count() as f64 * self.source.val_split.unwrap_or(HELD_OUT)) as usize;
                if count <= context && self.source.val_split.is_some_and(|share| share > 0.0) {
                    refuse!("--val-split holds out {count} characters, and a window needs more than {context}");
                }
                let start = text.char_indices().rev().take(count).last().filter(|_| count > context);
                start.map(|(start, _)| text.split_off(start))
            }
        };
        let stride = (text.chars().count() / WINDOWS).clamp(1, context);
        let validation = held_out.map(|text| vocabulary.windows(&text, context, context)).transpose();
        let data = vocabulary.windows(&text, context, stride).map_err(about(path))?;
        Ok((data, validation.map_err(about(self.source.judged_path()))?))
    }
}

/// Scores as [batch, characters, time]. The loss could not tell those axes apart when they have one length.
struct ClassesSecond<'a>(&'a dyn Forward);

impl Module for ClassesSecond<'_> {
    fn visit(&self, visitor: &mut Visitor) {
        self.0.visit(visitor);
    }
}

impl Forward for ClassesSecond<'_> {
    fn forward(&self, tokens: &Tensor) -> Tensor {
        self.0.forward(tokens).transpose(1, 2)
    }
}
