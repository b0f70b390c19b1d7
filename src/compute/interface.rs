//! What a user's kernel takes, as its declarations say, and the bindings that it is given for that.

use naga::valid::{GlobalUse, ModuleInfo};
use naga::{
    AddressSpace, ArraySize, GlobalVariable, Handle, Module, ResourceBinding, Scalar, ScalarKind, StorageAccess, Type,
    TypeInner,
};

use crate::Result;
use crate::error::bail;
use crate::graph::UserShader;
use crate::order::Order as _;

const MAX_SCALARS: usize = 256;
/// Words from one block of scalars to the next: any driver can start a binding there.
const BLOCK_ALIGNMENT: usize = 64;

/// What a kernel takes, in the order of its bindings.
#[derive(Default)]
pub struct Interface {
    pub entry: String,
    pub inputs: Vec<Storage>,
    pub scalars: Vec<Number>,
    pub outputs: Vec<Storage>,
}

/// A storage buffer.
pub struct Storage {
    pub name: String,
    /// Whether it holds floats or integers, unless it has both.
    pub is_float: Option<bool>,
    /// In elements of a tensor: the least that it needs, and what each element of its array takes.
    pub least: usize,
    pub stride: usize,
}

/// One number of a uniform or of the push constants.
pub struct Number {
    pub name: String,
    pub kind: ScalarKind,
    /// Its place among the words of all the blocks.
    pub word: usize,
}

/// Numbers the bindings as [`UserShader`] has them. Beside other entry points, only those that this one uses count.
pub fn rebind(module: &mut Module, info: &ModuleInfo, is_alone: bool) -> Result<(UserShader, Interface)> {
    let (point, uses) = (&module.entry_points[0], info.get_entry_point(0));
    let mut interface = Interface { entry: point.name.clone(), ..Interface::default() };
    let (mut blocks, mut shared_bytes) = (Vec::<std::ops::Range<usize>>::new(), 0);
    let counted = module.global_variables.iter().filter(|(handle, _)| is_alone || !uses[*handle].is_empty());
    let mut globals = Vec::from_iter(counted);
    globals.order_by_key(|(_, global)| global.binding.map_or((u32::MAX, 0), |place| (place.group, place.binding)));
    let mut order: [Vec<Handle<GlobalVariable>>; 3] = Default::default();
    for (handle, global) in globals {
        let number = || format!("binding {}", global.binding.map_or(0, |place| place.binding));
        let name = global.name.clone().filter(|name| !name.is_empty()).unwrap_or_else(number);
        let words = module.types[global.ty].inner.size(module.to_ctx()).div_ceil(4) as usize;
        match global.space {
            AddressSpace::Private => {}
            AddressSpace::WorkGroup => shared_bytes += 4 * words,
            AddressSpace::Storage { access } => {
                // GLSL's buffers are writable unless they say otherwise.
                let is_only_read = uses[handle].contains(GlobalUse::READ)
                    && !uses[handle].intersects(GlobalUse::WRITE | GlobalUse::ATOMIC);
                let is_output = access.contains(StorageAccess::STORE) && !is_only_read;
                let (is_float, stride) = (is_float(module, global.ty), stride(module, global.ty).unwrap_or(1));
                let storage = Storage { name, is_float, least: words, stride };
                if is_output { &mut interface.outputs } else { &mut interface.inputs }.push(storage);
                order[if is_output { 2 } else { 0 }].push(handle);
            }
            AddressSpace::Uniform | AddressSpace::Immediate => {
                let start = blocks.last().map_or(0, |last| last.end.next_multiple_of(BLOCK_ALIGNMENT));
                list_numbers(module, global.ty, name, start, &mut interface.scalars)?;
                blocks.push(start..start + words);
                order[1].push(handle);
            }
            _ => bail!(Unsupported, "the kernel's `{name}` is neither a buffer nor scalars; pass it as a tensor"),
        }
    }
    if interface.outputs.is_empty() {
        bail!(Input, "the kernel writes no buffer; declare its result as `var<storage, read_write>`, and write it");
    }
    let shader = UserShader {
        spirv: Vec::new(),
        text: "".into(),
        workgroup: point.workgroup_size.map(|len| len as usize),
        shared_bytes,
        inputs: interface.inputs.len(),
        blocks,
        outputs: interface.outputs.len(),
        subgroup_features: 0,
    };
    for (handle, binding) in order.concat().into_iter().zip(1..) {
        let global = &mut module.global_variables[handle];
        global.binding = Some(ResourceBinding { group: 0, binding });
        if matches!(global.space, AddressSpace::Uniform | AddressSpace::Immediate) {
            global.space = AddressSpace::Storage { access: StorageAccess::LOAD };
        }
    }
    Ok((shader, interface))
}

fn is_float(module: &Module, ty: Handle<Type>) -> Option<bool> {
    match &module.types[ty].inner {
        TypeInner::Array { base, .. } => is_float(module, *base),
        TypeInner::Struct { members, .. } => {
            members.iter().map(|member| is_float(module, member.ty)).reduce(|a, b| a.filter(|_| a == b))?
        }
        TypeInner::Atomic(scalar) => Some(scalar.kind == ScalarKind::Float),
        other => other.scalar_kind().map(|kind| kind == ScalarKind::Float),
    }
}

/// In words, of the array that a buffer is or ends with.
fn stride(module: &Module, ty: Handle<Type>) -> Option<usize> {
    match &module.types[ty].inner {
        TypeInner::Array { stride, .. } => Some((*stride as usize / 4).max(1)),
        TypeInner::Struct { members, .. } => stride(module, members.last()?.ty),
        _ => None,
    }
}

fn list_numbers(module: &Module, ty: Handle<Type>, name: String, word: usize, all: &mut Vec<Number>) -> Result<()> {
    match module.types[ty].inner {
        _ if all.len() >= MAX_SCALARS => bail!(Unsupported, "the kernel has over {MAX_SCALARS} scalars; use a tensor"),
        TypeInner::Scalar(Scalar { kind, .. }) => all.push(Number { name, kind, word }),
        TypeInner::Vector { size, scalar: Scalar { kind, .. } } => {
            let parts = "xyzw".chars().zip(word..).take(size as usize);
            all.extend(parts.map(|(part, word)| Number { name: format!("{name}.{part}"), kind, word }));
        }
        TypeInner::Array { base, size: ArraySize::Constant(len), stride } => {
            for at in 0..len.get() as usize {
                list_numbers(module, base, format!("{name}[{at}]"), word + at * stride as usize / 4, all)?;
            }
        }
        TypeInner::Struct { ref members, .. } => {
            for (at, member) in members.iter().enumerate() {
                let name = format!("{name}.{}", member.name.clone().unwrap_or_else(|| at.to_string()));
                list_numbers(module, member.ty, name, word + member.offset as usize / 4, all)?;
            }
        }
        _ => bail!(Unsupported, "the kernel's `{name}` is not made of plain numbers; pass it as a tensor"),
    }
    Ok(())
}
