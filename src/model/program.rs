//! A model's program: a flat list of named ops, each value defined once.
//!
//! These types are written to `.drupe` files as they stand, by position. Never add, remove or reorder a field; a new
//! variant goes last. What is new belongs in op names, argument names and type names, which are text.

use std::collections::HashSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::error::{bail, error};
use crate::tensor::MAX_RANK;
use crate::{DType, Result};

/// The most elements that a file may give a tensor. Kernels index with 32 bits.
pub const MAX_ELEMENTS: usize = i32::MAX as usize;

/// Names a value: an input, or the result of an instruction.
pub type Id = u32;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Program {
    pub inputs: Vec<(Declaration, Id)>,
    pub instructions: Vec<Instruction>,
    pub outputs: Vec<(Declaration, Item)>,
}

/// The name, type and shape of an input or output.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Declaration {
    pub name: String,
    pub dtype: String,
    pub dims: Vec<Dim>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Dim {
    Fixed(usize),
    /// Any size in `min..=max`. Input dimensions of one name must agree.
    Free {
        name: String,
        example: usize,
        min: usize,
        max: Option<usize>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Instruction {
    /// ATen's name without the overload, where ATen has the op. The arguments' names tell overloads apart.
    pub op: String,
    pub arguments: Vec<(String, Argument)>,
    /// The op's first results. An instruction with none is there for its effect.
    pub outputs: Vec<Id>,
    /// The layer that it came from, for messages.
    pub layer: String,
}

/// Lists do not nest, so decoding one never recurses.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Argument {
    One(Item),
    List(Vec<Item>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Item {
    None,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(String),
    Value(Id),
    /// One of the model's stored tensors, by position.
    Stored(u32),
}

impl Argument {
    pub fn items(&self) -> &[Item] {
        match self {
            Self::One(item) => std::slice::from_ref(item),
            Self::List(items) => items,
        }
    }
}

impl Instruction {
    pub fn new<'a>(
        op: &str,
        arguments: impl IntoIterator<Item = (&'a str, Argument)>,
        outputs: impl IntoIterator<Item = Id>,
    ) -> Self {
        let arguments = arguments.into_iter().map(|(name, argument)| (name.into(), argument)).collect();
        Self { op: op.into(), arguments, outputs: outputs.into_iter().collect(), layer: String::new() }
    }

    pub fn argument(&self, name: &str) -> Option<&Argument> {
        self.arguments.iter().find(|(key, _)| key == name).map(|(_, argument)| argument)
    }

    fn items(&self) -> impl Iterator<Item = &Item> {
        self.arguments.iter().flat_map(|(_, argument)| argument.items())
    }

    /// Where it is, for a message.
    pub fn place(&self) -> String {
        if self.layer.is_empty() { "the model's forward".into() } else { format!("layer {}", self.layer) }
    }
}

impl Program {
    /// Checks that each value is defined once and before its use, and that the `stored` tensors cover all references.
    pub fn validate(&self, stored: usize) -> Result<()> {
        let mut defined = HashSet::new();
        let is_known = |item: &Item, defined: &HashSet<Id>| match item {
            Item::Value(id) => defined.contains(id),
            Item::Stored(index) => (*index as usize) < stored,
            _ => true,
        };
        let sound = self.inputs.iter().all(|(_, id)| defined.insert(*id))
            && self.instructions.iter().all(|instruction| {
                instruction.items().all(|item| is_known(item, &defined))
                    && instruction.outputs.iter().all(|id| defined.insert(*id))
            })
            && self.outputs.iter().all(|(_, item)| is_known(item, &defined));
        if !sound {
            bail!(Format, "its program uses a value that it does not define exactly once; export the model again");
        }
        if self.outputs.is_empty() {
            bail!(Unsupported, "the model returns no tensor; export one that does");
        }
        Ok(())
    }

    /// The inputs, and the values that depend on more of them than their shapes.
    pub fn data_values(&self) -> HashSet<Id> {
        let mut data: HashSet<Id> = self.inputs.iter().map(|(_, id)| *id).collect();
        for instruction in &self.instructions {
            let gives_sizes = matches!(instruction.op.as_str(), "sym_size" | "sym_numel" | "onnx.Shape" | "onnx.Size");
            if !gives_sizes && instruction.items().any(|item| matches!(item, Item::Value(id) if data.contains(id))) {
                data.extend(&instruction.outputs);
            }
        }
        data
    }

    /// Drops the instructions and trailing results that nothing needs, so that they need no support either.
    pub fn prune(&mut self) {
        let id = |item: &Item| if let Item::Value(id) = item { Some(*id) } else { None };
        let mut needed: HashSet<Id> = self.outputs.iter().filter_map(|(_, item)| id(item)).collect();
        self.instructions.reverse();
        self.instructions.retain_mut(|instruction| {
            match instruction.outputs.iter().rposition(|output| needed.contains(output)) {
                Some(last) => instruction.outputs.truncate(last + 1),
                None if instruction.outputs.is_empty() => {}
                None => return false,
            }
            needed.extend(instruction.items().filter_map(id));
            true
        });
        self.instructions.reverse();
    }
}

impl Dim {
    pub fn example(&self) -> usize {
        let (Self::Fixed(size) | Self::Free { example: size, .. }) = self;
        *size
    }
}

impl fmt::Display for Dim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(size) => write!(f, "{size}"),
            Self::Free { name, .. } => f.write_str(name),
        }
    }
}

/// The type that a file names: the inverse of `DType`'s `Display`.
pub fn dtype_named(name: &str) -> Result<DType> {
    [DType::F32, DType::F16, DType::I64, DType::I32, DType::U8, DType::Bool]
        .into_iter()
        .find(|dtype| dtype.to_string() == name)
        .ok_or_else(|| error!(Unsupported, "this version of drupe has no element type {name:?}"))
}

/// The number of elements in a shape from a file, if the shape is within the limits.
pub fn element_count(shape: &[usize]) -> Result<usize> {
    if shape.len() > MAX_RANK {
        bail!(Unsupported, "a tensor has {} dimensions, and the limit is {MAX_RANK}", shape.len());
    }
    // An empty dimension must not hide huge ones, whose strides would still overflow.
    match shape.iter().try_fold(1usize, |count, &size| count.checked_mul(size.max(1))) {
        Some(..=MAX_ELEMENTS) => Ok(shape.iter().product()),
        _ => bail!(Unsupported, "a tensor of shape {shape:?} is above the limit of {MAX_ELEMENTS} elements"),
    }
}
