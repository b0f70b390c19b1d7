//! Text as data: characters as tokens, and windows of them with the next character as the target.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::path::Path;

use super::{Array, Dataset, encoding};
use crate::Result;
use crate::device::check_free;
use crate::error::{bail, error};

/// Reads a text file, plain or gzipped: UTF-8, UTF-16 or UTF-32, or else Windows-1252. `encoding` names another, such
/// as `shift_jis`. The result has no byte-order mark, and its lines end in `\n`.
pub fn read_text(path: impl AsRef<Path>, encoding: Option<&str>) -> Result<String> {
    Ok(encoding::read(path.as_ref(), encoding)?.text)
}

/// The characters that a model knows, numbered in the order of their code points. It prints as those characters, from
/// which [`new`](Self::new) makes it again.
///
/// ```
/// let text = "to be or not to be";
/// let vocabulary = drupe::data::Vocabulary::new(text);
/// assert_eq!(vocabulary.decode(&vocabulary.encode("robot")?)?, "robot");
/// let (x, y) = vocabulary.windows(text, 4, 4)?.batches(1).next().unwrap();
/// assert_eq!(vocabulary.decode(&x.to_vec()?)?, "to b");
/// assert_eq!(vocabulary.decode(&y.to_vec()?)?, "o be");
/// # Ok::<(), drupe::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vocabulary {
    characters: Vec<char>,
    tokens: HashMap<char, i32>,
}

impl Vocabulary {
    /// Each character that occurs in `text`.
    pub fn new(text: &str) -> Self {
        // Collecting into a set would first list the whole text.
        let mut distinct = BTreeSet::new();
        distinct.extend(text.chars());
        Self { tokens: distinct.iter().copied().zip(0..).collect(), characters: distinct.into_iter().collect() }
    }

    /// The characters, by their tokens.
    pub fn characters(&self) -> &[char] {
        &self.characters
    }

    /// The number of a character, if it is known.
    pub fn token(&self, character: char) -> Option<i64> {
        self.tokens.get(&character).map(|&token| token.into())
    }

    /// The token of each character. An unknown character is an error.
    pub fn encode(&self, text: &str) -> Result<Vec<i64>> {
        self.tokens_of(text).map(|token| token.map(i64::from)).collect()
    }

    fn tokens_of(&self, text: &str) -> impl Iterator<Item = Result<i32>> {
        text.chars().map(|character| {
            let token = self.tokens.get(&character).copied();
            token.ok_or_else(|| error!(Input, "the character {character:?} is not in the vocabulary"))
        })
    }

    /// The text that the tokens stand for. An unknown token is an error.
    pub fn decode(&self, tokens: &[i64]) -> Result<String> {
        let characters = tokens.iter().map(|&token| {
            let character = usize::try_from(token).ok().and_then(|token| self.characters.get(token));
            character.ok_or_else(|| error!(Input, "{token} is not one of the {} tokens", self.characters.len()))
        });
        characters.collect()
    }

    /// Windows of `length` tokens that start `stride` apart, each with the window one character later as its target.
    /// The last one ends with the text. They take 8 bytes for each character, times `length / stride`.
    pub fn windows(&self, text: &str, length: usize, stride: usize) -> Result<Dataset> {
        if length == 0 || stride == 0 {
            bail!(Input, "windows need a length and a stride of at least 1");
        }
        let count = text.chars().count();
        // Each window has its inputs, its targets, its start and a slice. The list of tokens grows by doubling.
        let each = length.min(count).saturating_mul(8).saturating_add(24);
        let windows = (count.saturating_sub(length) / stride + 1).saturating_mul(each);
        check_free(windows.saturating_add(count.saturating_mul(8)), "the windows of the text", "use a part of it")?;
        let tokens: Vec<i32> = self.tokens_of(text).collect::<Result<_>>()?;
        if tokens.len() <= length {
            bail!(Input, "the text has {} characters, and windows of {length} need more than that", tokens.len());
        }
        let last = tokens.len() - length - 1;
        let starts: Vec<usize> = (0..last).step_by(stride).chain([last]).collect();
        let shifted = |by: usize| {
            let windows: Vec<&[i32]> = starts.iter().map(|start| &tokens[start + by..][..length]).collect();
            Array::from_vec(windows.concat(), &[starts.len(), length])
        };
        Dataset::new(shifted(0)?, shifted(1)?)
    }
}

impl fmt::Display for Vocabulary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.characters.iter().try_for_each(|character| write!(f, "{character}"))
    }
}
