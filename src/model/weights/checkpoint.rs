//! Finding the state dict in what `torch.save` pickled, and where each of its tensors lies.

use std::collections::HashSet;

use super::pickle::{Object, Pickle, Ref};
use super::storage::{Encoding, View, damaged};
use crate::Result;
use crate::error::{bail, error};
use crate::tensor::MAX_RANK;

const MAX_DEPTH: usize = 32;
const MAX_NAME: usize = 1024;
const MAX_TENSORS: usize = 100_000;
/// Dict entries looked at in all. A dict is looked at again wherever it is shared.
const MAX_VISITS: usize = 1 << 24;

/// The keys under which training scripts keep a model's weights, best first.
const WRAPPERS: [&str; 9] =
    ["state_dict", "model_state_dict", "model_state", "model", "module", "net", "network", "weights", "params"];

/// A run of elements that lies outside the pickle.
pub struct Storage<'a> {
    pub key: &'a str,
    class: &'a str,
    /// Where an old PyTorch's view of the storage starts.
    offset: usize,
}

impl<'a> Storage<'a> {
    pub fn of(pickle: &Pickle<'a>, object: &Object) -> Option<Self> {
        let Object::Persistent(id) = object else { return None };
        // The device that it was saved from makes no difference to its bytes.
        let [_, class, key, _device, _len, ref view @ ..] = *pickle.sequence(*id) else { return None };
        let offset = match view.first().map(|&view| pickle.sequence(view)) {
            Some(&[_, offset, _]) => pickle.size(offset)?,
            _ => 0,
        };
        Some(Self { key: pickle.text(key)?, class: pickle.global(class)?.1, offset })
    }

    fn encoding(&self) -> Option<Encoding> {
        Some(match self.class {
            "BoolStorage" => Encoding::Bool,
            "ByteStorage" => Encoding::U8,
            "CharStorage" => Encoding::I8,
            "ShortStorage" => Encoding::I16,
            "IntStorage" => Encoding::I32,
            "LongStorage" => Encoding::I64,
            "HalfStorage" => Encoding::F16,
            "BFloat16Storage" => Encoding::Bf16,
            "FloatStorage" => Encoding::F32,
            "DoubleStorage" => Encoding::F64,
            _ => return None,
        })
    }

    /// Known even for types that cannot be read, which a file without an index makes us step over.
    pub fn element_size(&self) -> usize {
        match self.class {
            "QInt32Storage" => 4,
            "ComplexFloatStorage" => 8,
            "ComplexDoubleStorage" => 16,
            _ => self.encoding().map_or(1, Encoding::size),
        }
    }
}

/// A tensor of the state dict: its name, its storage's key, and its place in that.
pub type Located<'a> = (String, &'a str, View);

/// The tensors of the state dict, in order. Those in nested dicts get dotted names.
pub fn locate<'a>(pickle: &Pickle<'a>) -> Result<Vec<Located<'a>>> {
    let mut search = Search { pickle, found: Vec::new(), open: HashSet::new(), visits: 0, met_module: false };
    search.unwrap(pickle.root)?;
    if search.met_module && search.found.is_empty() {
        return Err(super::holds_code("a pickled module", "torch.load(PATH, weights_only=False)"));
    }
    if search.found.is_empty() {
        bail!(Format, "it holds no dict of tensors; write one with torch.save(model.state_dict(), \"weights.pt\")");
    }
    Ok(search.found)
}

struct Search<'p, 'a> {
    pickle: &'p Pickle<'a>,
    found: Vec<Located<'a>>,
    /// The dicts that are being looked through, outermost to innermost.
    open: HashSet<Ref>,
    visits: usize,
    met_module: bool,
}

impl<'a> Search<'_, 'a> {
    /// Collects from the first wrapper that has tensors or a module, else from the whole.
    fn unwrap(&mut self, at: Ref) -> Result<()> {
        if !self.enter(at)? {
            return Ok(());
        }
        for wrapper in WRAPPERS {
            if let Some(inner) = self.look_up(at, wrapper)? {
                self.unwrap(inner)?;
            }
            if !self.found.is_empty() {
                return Ok(());
            }
        }
        self.open.remove(&at);
        if self.met_module { Ok(()) } else { self.collect(at, "") }
    }

    fn collect(&mut self, at: Ref, prefix: &str) -> Result<()> {
        let is_optimizer = self.look_up(at, "param_groups")?.is_some();
        if is_optimizer || !self.enter(at)? {
            return Ok(());
        }
        let pickle = self.pickle;
        for [key, value] in pickle.entries(at) {
            let is_container = matches!(pickle.get(value), Object::Dict(_) | Object::Call { .. });
            let Some(key) = pickle.text(key).filter(|_| is_container) else { continue };
            if prefix.len() + key.len() > MAX_NAME {
                bail!(Unsupported, "it has a name above the limit of {MAX_NAME} bytes");
            }
            let name = format!("{prefix}{key}");
            match tensor(pickle, value).map_err(|error| error.within(&name))? {
                Some(_) if self.found.len() == MAX_TENSORS => {
                    bail!(Unsupported, "it is above the limit of {MAX_TENSORS} tensors");
                }
                Some((storage, view)) => self.found.push((name, storage, view)),
                None => self.collect(value, &(name + "."))?,
            }
        }
        self.open.remove(&at);
        Ok(())
    }

    /// Whether to look inside an object: not if it is a module, or a dict within itself.
    fn enter(&mut self, at: Ref) -> Result<bool> {
        if let Object::Call { state, .. } = self.pickle.get(at)
            && self.look_up(*state, "_modules")?.is_some()
        {
            self.met_module = true;
            return Ok(false);
        }
        if self.open.len() > MAX_DEPTH {
            bail!(Unsupported, "its dicts nest deeper than the limit of {MAX_DEPTH}");
        }
        Ok(self.open.insert(at))
    }

    fn look_up(&mut self, dict: Ref, name: &str) -> Result<Option<Ref>> {
        let pickle = self.pickle;
        for [key, value] in pickle.entries(dict) {
            self.visits += 1;
            if self.visits > MAX_VISITS {
                bail!(Unsupported, "its dicts are above the limit of {MAX_VISITS} entries; save the state dict alone");
            }
            if pickle.text(key) == Some(name) {
                return Ok(Some(value));
            }
        }
        Ok(None)
    }
}

/// The storage's key and the view, if the object is a tensor or a parameter.
fn tensor<'a>(pickle: &Pickle<'a>, at: Ref) -> Result<Option<(&'a str, View)>> {
    let call = |at| match pickle.get(at) {
        Object::Call { callee, arguments, .. } => Some((*callee, *arguments)),
        _ => None,
    };
    let mut next = call(at);
    for _ in 0..MAX_DEPTH {
        let Some((callee, arguments)) = next else { return Ok(None) };
        let Some(("torch._utils" | "torch._tensor" | "torch.tensor", function)) = pickle.global(callee) else {
            return Ok(None);
        };
        next = match (function.strip_prefix("_rebuild_"), pickle.sequence(arguments)) {
            (None, _) => None,
            (Some("parameter" | "parameter_with_state" | "device_tensor_from_cpu_tensor"), &[data, ..]) => call(data),
            (Some("from_type" | "from_type_v2"), &[callee, _, arguments, ..]) => Some((callee, arguments)),
            (Some("tensor" | "tensor_v2"), arguments) => return plain_tensor(pickle, arguments).map(Some),
            (Some("tensor_v3"), &[_, _, _, _, _, _, dtype, ..]) => {
                return Err(lacks(pickle.global(dtype).map_or("unknown", |(_, name)| name)));
            }
            (Some(_), _) => {
                bail!(Unsupported, "it is quantized, sparse or without values ({function}); save plain float tensors")
            }
        };
    }
    Err(damaged("a tensor wraps itself"))
}

fn lacks(dtype: &str) -> crate::Error {
    error!(Unsupported, "drupe lacks its element type ({dtype}); save it in float32")
}

fn plain_tensor<'a>(pickle: &Pickle<'a>, arguments: &[Ref]) -> Result<(&'a str, View)> {
    let malformed = || damaged("its description is malformed");
    let [storage, offset, shape, strides, ref rest @ ..] = *arguments else { return Err(malformed()) };
    if rest.get(2).is_some_and(|&flags| pickle.entries(flags).next().is_some()) {
        bail!(Unsupported, "it is a lazily negated view; save a clone of it");
    }
    let storage = Storage::of(pickle, pickle.get(storage)).ok_or_else(malformed)?;
    let encoding = storage.encoding().ok_or_else(|| lacks(storage.class))?;
    let sizes = |at| match pickle.get(at) {
        Object::Sequence(items) if items.len() > MAX_RANK => {
            bail!(Unsupported, "it has {} dimensions, and the limit is {MAX_RANK}", items.len())
        }
        Object::Sequence(items) => items.iter().map(|&item| pickle.size(item).ok_or_else(malformed)).collect(),
        _ => Err(malformed()),
    };
    let offset = pickle.size(offset).and_then(|offset| offset.checked_add(storage.offset)).ok_or_else(malformed)?;
    Ok((storage.key, View { encoding, shape: sizes(shape)?, strides: sizes(strides)?, offset }))
}
