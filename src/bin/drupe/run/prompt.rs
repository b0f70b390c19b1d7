//! `drupe run --prompt`: text from a model of characters.

use std::num::NonZero;

use drupe::data::Vocabulary;
use drupe::{Result, Tensor};
use serde_json::json;

use crate::console;
use crate::language::Language;
use crate::network::Network;
use crate::values::temperature;

#[derive(clap::Args)]
#[command(next_help_heading = "Writing text")]
pub struct PromptFlags {
    /// Have a model that was trained on text continue this, in place of reading an INPUT. It may be empty.
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, conflicts_with_all = ["inputs", "output"])]
    pub prompt: Option<String>,
    /// Characters to write.
    #[arg(long, default_value_t = 200, value_name = "N", conflicts_with = "inputs")]
    length: usize,
    /// Lower is more predictable, and 0 always takes the likeliest character.
    #[arg(long, default_value_t = 0.8, value_parser = temperature, value_name = "T", conflicts_with = "inputs")]
    temperature: f64,
    /// Choose only among the K likeliest characters [default: all].
    #[arg(long, value_name = "K", conflicts_with = "inputs")]
    top_k: Option<NonZero<usize>>,
    /// Fixes the choices: another seed gives another text.
    #[arg(long, default_value_t = 0, value_name = "N")]
    seed: u64,
}

impl PromptFlags {
    /// Prints the prompt and then each character as it is chosen, or with `json` all of them at the end.
    pub fn write(&self, prompt: &str, network: &Network, json: bool) -> Result<()> {
        let language = Language::of(network)?;
        let Language { vocabulary, context } = &language;
        let mut seen = vocabulary.encode(&language.known(prompt.to_owned(), "the prompt"))?;
        if seen.is_empty() {
            seen.push(opening(vocabulary));
        }
        let show = |text: &str| if json { Ok(()) } else { console::stream(text) };
        show(prompt)?;

        drupe::manual_seed(self.seed);
        let mut text = String::new();
        for _ in (0..self.length).take_while(|_| !console::reader_left()) {
            seen.drain(..seen.len().saturating_sub(*context));
            // No step sees those after it, so filling the window up changes nothing, and one plan serves throughout.
            let mut window = seen.clone();
            window.resize(*context, 0);
            let scores = network.model.run(&[&Tensor::from_vec(window, &[1, *context])])?[0].to_vec::<f32>()?;
            let count = vocabulary.characters().len();
            let token = self.choose(&scores[(seen.len() - 1) * count..][..count], Tensor::rand(&[]).item()?)?;
            let character = vocabulary.characters()[token];
            seen.push(token as i64);
            text.push(character);
            show(character.encode_utf8(&mut [0; 4]))?;
        }
        console::report(json, json!({"event": "text", "prompt": prompt, "text": text}), "")
    }

    /// The token on which `draw`, from 0 to 1, falls.
    fn choose(&self, scores: &[f32], draw: f32) -> Result<usize> {
        let mut ranked: Vec<usize> = (0..scores.len()).collect();
        ranked.sort_by(|&a, &b| scores[b].total_cmp(&scores[a]));
        let best = scores[ranked[0]];
        if !best.is_finite() || scores.iter().any(|score| score.is_nan()) {
            refuse!("the model's scores are not finite; train it again with a lower --lr");
        }
        if self.temperature == 0.0 {
            return Ok(ranked[0]);
        }
        ranked.truncate(self.top_k.map_or(usize::MAX, NonZero::get));
        let weight = |token: usize| (f64::from(scores[token] - best) / self.temperature).exp();
        let mut left = f64::from(draw) * ranked.iter().map(|&token| weight(token)).sum::<f64>();
        let chosen = ranked.iter().find(|&&token| {
            left -= weight(token);
            left < 0.0
        });
        Ok(*chosen.unwrap_or(&ranked[0]))
    }
}

/// What stands before a text that starts from nothing: the end of a line, or else of a word.
fn opening(vocabulary: &Vocabulary) -> i64 {
    vocabulary.token('\n').or(vocabulary.token(' ')).unwrap_or(0)
}
