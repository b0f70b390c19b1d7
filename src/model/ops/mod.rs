//! The ops that a program may use, as tables with one file a family.
//!
//! A row is ATen's signature and a body over the tensor API. Its parameter types do the checking: an instruction is
//! supported only if some row of its name knows all its arguments and accepts each constant among them. A name may
//! have several rows, and the first that fits is taken. Files depend on these names for ever, so rows are only added.

/// Builds a family's table from rows of `"name" | "alias" (parameter: Type = default, ..) => body;`.
///
/// `this` is ATen's `self`, and a leading underscore marks an argument that does not matter. The interpreter supplies
/// `training_mode`. A row with other than one result says how many, as `[2]` after its parameters.
macro_rules! ops {
    ($(
        $($name:literal)|+ ($($parameter:ident: $type:ty $(= $default:expr)?),*) $([$results:expr])? => $body:expr;
    )+) => {
        pub const OPS: &[super::Op] = &[$(super::Op {
            names: &[$($name),+],
            parameters: &[$(super::Parameter {
                name: stringify!($parameter),
                has_default: !stringify!($($default)?).is_empty(),
                accepts: |value| <$type as super::value::FromValue>::from_value(value).is_some(),
            }),*],
            results: ops!(@first $($results,)? 1),
            run: |call| {
                $(let $parameter: $type = ops!(@get call, $parameter $(, $default)?);)*
                Ok(super::value::IntoValues::into_values($body))
            },
        }),+];
    };
    (@first $first:expr $(, $rest:expr)?) => { $first };
    (@get $call:ident, $parameter:ident) => { $call.get(stringify!($parameter))? };
    (@get $call:ident, $parameter:ident, $default:expr) => { $call.find(stringify!($parameter))?.unwrap_or($default) };
}

pub mod complex;
mod create;
mod elementwise;
mod fourier;
mod functions;
mod index;
mod known;
mod layers;
mod losses;
mod onnx;
mod primitives;
mod products;
mod random;
mod rearrange;
mod reduce;
mod resize;
mod sequence;
mod shape;
mod sizes;
mod strided;
mod value;
mod volume;
mod window;

pub use self::known::{Known, MAX_KNOWN};
pub use self::primitives::{ZERO_CODE, widen};
use self::value::FromValue;
pub use self::value::Value;
use super::program::{Argument, Instruction, Item, MAX_ELEMENTS};
use crate::Result;
use crate::error::error;

const FAMILIES: &[&[Op]] = &[
    complex::OPS,
    create::OPS,
    elementwise::OPS,
    fourier::OPS,
    functions::OPS,
    index::OPS,
    layers::OPS,
    losses::OPS,
    primitives::OPS,
    products::OPS,
    random::OPS,
    rearrange::OPS,
    reduce::OPS,
    resize::OPS,
    sequence::OPS,
    shape::OPS,
    sizes::OPS,
    strided::OPS,
    window::OPS,
    volume::OPS,
];

/// The argument that says whether an instruction in a branch runs.
pub const GUARD: &str = "only_if";
/// Arguments that a row need not know.
const IMPLIED: [&str; 3] = ["opset", "outputs", GUARD];

pub struct Op {
    names: &'static [&'static str],
    parameters: &'static [Parameter],
    /// The most results that it can give.
    results: usize,
    pub run: fn(&Call) -> Result<Vec<Value>>,
}

struct Parameter {
    name: &'static str,
    has_default: bool,
    accepts: fn(&Value) -> bool,
}

/// The argument that a row's parameter stands for.
fn argument_name(parameter: &str) -> &str {
    if parameter == "this" { "self" } else { parameter.trim_start_matches('_') }
}

/// The row that runs `instruction`, or a description of what is unsupported.
pub fn resolve(instruction: &Instruction) -> Result<&'static Op, String> {
    let mut nearest = None;
    let rows = FAMILIES.iter().chain(onnx::FAMILIES).copied().flatten();
    for op in rows.filter(|op| op.names.contains(&instruction.op.as_str())) {
        let misfits = op.misfits(instruction);
        if misfits.is_empty() {
            return Ok(op);
        }
        nearest = nearest.filter(|nearest: &Vec<String>| nearest.len() <= misfits.len()).or(Some(misfits));
    }
    let name = instruction.op.escape_debug();
    Err(nearest.map_or(name.to_string(), |misfits| format!("{name} with {}", misfits.join(" and "))))
}

impl Op {
    fn misfits(&self, instruction: &Instruction) -> Vec<String> {
        let mut misfits = Vec::new();
        for (name, argument) in &instruction.arguments {
            let parameter = self.parameters.iter().find(|parameter| argument_name(parameter.name) == name);
            let fits = |value: &Value| parameter.is_some_and(|parameter| (parameter.accepts)(value));
            match constant(argument) {
                _ if parameter.is_none() && IMPLIED.contains(&name.as_str()) => {}
                Some(value) if !fits(&value) => misfits.push(format!("{name} = {value}")),
                None if parameter.is_none() => misfits.push(format!("the argument {name}")),
                _ => {}
            }
        }
        for parameter in self.parameters.iter().filter(|parameter| !parameter.has_default) {
            let name = argument_name(parameter.name);
            if instruction.argument(name).is_none() && !(parameter.accepts)(&Value::None) {
                misfits.push(format!("no {name}"));
            }
        }
        if instruction.outputs.len() > self.results {
            misfits.push(format!("{} results", instruction.outputs.len()));
        }
        misfits
    }
}

/// The value of an argument that refers to nothing.
fn constant(argument: &Argument) -> Option<Value> {
    Value::of(argument, &|_: &Item| None)
}

/// The arguments with which an op runs.
pub struct Call<'a>(pub Vec<(&'a str, Value)>);

impl Call<'_> {
    /// The argument for a parameter, if it was given.
    #[inline(never)]
    fn find<T: FromValue>(&self, parameter: &str) -> Result<Option<T>> {
        let name = argument_name(parameter);
        let Some((_, value)) = self.0.iter().find(|(key, _)| *key == name) else { return Ok(None) };
        T::from_value(value).map(Some).ok_or_else(|| match value {
            Value::Tensor(_) => error!(
                Unsupported,
                "its argument {name} must follow from shapes and constants, but is {value} that depends on the data; \
                 export the model with a constant there"
            ),
            _ if is_huge(value) => {
                error!(Input, "its argument {name} cannot be {value}; the limit for a size is {MAX_ELEMENTS}")
            }
            _ => error!(Input, "its argument {name} cannot be {value}"),
        })
    }

    #[inline(never)]
    fn get<T: FromValue>(&self, parameter: &str) -> Result<T> {
        let found = self.find(parameter)?.or_else(|| T::from_value(&Value::None));
        found.ok_or_else(|| error!(Input, "its argument {} is missing", argument_name(parameter)))
    }
}

/// Whether a value has a number that is too large for a size.
fn is_huge(value: &Value) -> bool {
    Vec::<i64>::from_value(value).is_some_and(|numbers| numbers.iter().any(|&number| number > MAX_ELEMENTS as i64))
}
