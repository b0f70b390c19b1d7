//! What `train` and `run` need to know of a model of characters.

use std::collections::BTreeSet;

use drupe::Result;
use drupe::data::Vocabulary;
use unicode_normalization::{UnicodeNormalization, is_nfc};

use crate::console;
use crate::network::Network;

/// The key of the model's characters, in the order of their tokens. Saved files have it, so it never changes.
pub const VOCABULARY: &str = "vocabulary";

/// `text` with each accent joined to its letter. Macs may write them apart.
pub fn composed(text: String) -> String {
    if is_nfc(&text) { text } else { text.chars().nfc().collect() }
}

pub struct Language {
    pub vocabulary: Vocabulary,
    /// The characters that the model sees at once.
    pub context: usize,
}

impl Language {
    /// What the model stores, if it fits the model's input and output.
    pub fn of(network: &Network) -> Result<Self> {
        let model = &network.model;
        let Some(stored) = model.metadata().text(VOCABULARY) else {
            refuse!("the model has not been trained on text; make one with `drupe train --model lstm --data FILE.txt`");
        };
        let vocabulary = Vocabulary::new(stored);
        let count = vocabulary.characters().len();
        if let ([input], [output]) = (model.inputs(), model.outputs())
            && let [_, context @ (1..)] = input.example_shape()[..]
            && output.example_shape().get(1..) == Some(&[context, count])
            && count > 0
            && vocabulary.to_string() == stored
        {
            return Ok(Self { vocabulary, context });
        }
        refuse!(
            "the model's vocabulary does not fit it: its {count} characters must be in sorted order, and the model \
             must turn [batch, time] into [batch, time, {count}]"
        )
    }

    /// `text` in the model's Unicode form, without the characters that it does not know, which are reported.
    pub fn known(&self, text: String, origin: impl std::fmt::Display) -> String {
        const LISTED: usize = 10;
        let knows = |character: char| self.vocabulary.token(character).is_some();
        if text.chars().all(knows) {
            return text;
        }
        let (mut kept, mut unknown) = (String::with_capacity(text.len()), BTreeSet::new());
        for character in text.chars().nfc() {
            let parts = || std::iter::once(character).nfd();
            if knows(character) {
                kept.push(character);
            } else if parts().all(knows) {
                kept.extend(parts());
            } else {
                unknown.insert(character);
            }
        }
        if !unknown.is_empty() {
            let listed: String = unknown.iter().take(LISTED).collect();
            let more = if unknown.len() > LISTED { " and more" } else { "" };
            console::note(format!("note: the model does not know {listed:?}{more} in {origin}, and reads past them"));
        }
        kept
    }
}
