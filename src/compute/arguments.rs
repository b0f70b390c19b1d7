//! Matches what a kernel is given with what it declares, and makes a call of the two.

use std::sync::Arc;

use naga::ScalarKind;

use super::interface::{Interface, Number, Storage};
use crate::backend::GpuLimits;
use crate::backend::vulkan::Gpu;
use crate::error::bail;
use crate::graph::{Buffer, Call, Routine, UserShader, Value};
use crate::{DType, Device, Result, Tensor};

/// A scalar of a [`Kernel`](super::Kernel): a float, an integer, or a tensor of one element.
pub trait ScalarArgument: sealed::Sealed {}

impl<T: sealed::Sealed> ScalarArgument for T {}

pub(super) mod sealed {
    pub enum Given {
        Float(f32),
        Int(i128),
        Tensor(crate::Tensor),
    }

    pub trait Sealed {
        fn given(self) -> Given;
    }
}

pub(super) use sealed::Given;

macro_rules! scalars {
    ($($type:ty => $given:expr;)+) => {$(
        impl sealed::Sealed for $type {
            fn given(self) -> Given {
                $given(self)
            }
        }
    )+};
}

scalars! {
    f32 => Given::Float;
    f64 => |number| Given::Float(number as f32);
    i32 => |number: i32| Given::Int(number.into());
    i64 => |number: i64| Given::Int(number.into());
    u32 => |number: u32| Given::Int(number.into());
    usize => |number| Given::Int(number as i128);
    &Tensor => |tensor: &Tensor| Given::Tensor(tensor.clone());
}

/// What one launch is given.
#[derive(Default)]
pub(super) struct Arguments {
    pub inputs: Vec<Tensor>,
    pub scalars: Vec<Given>,
    /// What each output starts as.
    pub outputs: Vec<Tensor>,
    /// In invocations.
    pub grid: Option<Vec<usize>>,
}

impl Arguments {
    fn tensors(&self) -> impl Iterator<Item = &Tensor> {
        let scalars = self.scalars.iter().filter_map(|it| if let Given::Tensor(it) = it { Some(it) } else { None });
        self.inputs.iter().chain(scalars).chain(&self.outputs)
    }

    /// The lazy outputs of `routine`, whose shader takes `interface`.
    pub fn call(&self, routine: &Arc<Routine>, interface: &Interface) -> Result<Vec<Tensor>> {
        let shader = routine.shader.as_ref().expect("it has the interface");
        let named = |error: crate::Error| error.within(format_args!("the kernel `{}`", routine.name));
        let (call, operands) = self.bind(routine, shader, interface).map_err(named)?;
        let mut device = Device::choose(self.tensors().map(Tensor::marked_device));
        if routine.host.is_none() {
            let gpu = device.insert(device.clone().map_or_else(Device::gpu, Ok).map_err(named)?);
            if !gpu.may_use_gpu() {
                call.host()?;
            }
            gpu.backend().map_or_else(|| GpuLimits::of(&gpu.board().gpu), Gpu::limits).check_call(&call)?;
        }
        let results = call.values(&operands).into_iter().zip(&self.outputs);
        Ok(results.map(|(value, start)| Tensor::from_value(value.cast(start.dtype()), device.clone())).collect())
    }

    fn bind(&self, routine: &Arc<Routine>, shader: &UserShader, interface: &Interface) -> Result<(Call, Vec<Value>)> {
        let Interface { inputs, scalars, outputs, .. } = interface;
        check_count("inputs", inputs.iter().map(|it| &it.name), self.inputs.len())?;
        check_count("scalars", scalars.iter().map(|it| &it.name), self.scalars.len())?;
        check_count("outputs", outputs.iter().map(|it| &it.name), self.outputs.len())?;
        let mut operands = inputs.iter().zip(&self.inputs).map(|(it, x)| buffer(it, x)).collect::<Result<Vec<_>>>()?;
        let (mut words, mut patches) = (vec![0i32; shader.blocks.last().map_or(0, |last| last.end)], Vec::new());
        for (number, given) in scalars.iter().zip(&self.scalars) {
            match given {
                Given::Tensor(tensor) => {
                    operands.push(scalar(number, tensor)?);
                    patches.push(number.word);
                }
                _ => words[number.word] = bits(number, given)?,
            }
        }
        if !words.is_empty() {
            let shape = [words.len()];
            operands.push(Value::from_buffer(Buffer::from_vec(words).into(), &shape, DType::I32));
        }
        let mut forms = Vec::new();
        for (storage, start) in outputs.iter().zip(&self.outputs) {
            if matches!(start.dtype(), DType::Bool | DType::U8) {
                bail!(Input, "`{}` cannot be {}; make it i32, and convert the result", storage.name, start.dtype());
            }
            let start = operands.push_mut(buffer(storage, start)?);
            forms.push((start.shape().to_vec(), start.dtype()));
        }
        let grid = self.grid(shader.workgroup, &outputs[0])?;
        let groups = [0, 1, 2].map(|axis| grid[axis].div_ceil(shader.workgroup[axis]));
        Ok((Call { patches, groups, ..Call::new(routine, &operands, forms) }, operands))
    }

    /// Unless it is given, an invocation for each element of the first output's array, with as many axes as the
    /// workgroup has. x is the tensor's last.
    fn grid(&self, workgroup: [usize; 3], first: &Storage) -> Result<[usize; 3]> {
        let mut grid = [1; 3];
        if let Some(given) = &self.grid {
            if !(1..=3).contains(&given.len()) {
                bail!(Input, "a grid has one to three axes, not {given:?}");
            }
            grid[..given.len()].copy_from_slice(given);
            return Ok(grid);
        }
        let last = workgroup.iter().rposition(|&len| len > 1).unwrap_or(0);
        let mut lens = self.outputs[0].shape().iter().rev().copied();
        // The last axes may be the parts of a vector.
        while grid[0] < first.stride
            && let Some(len) = lens.next()
        {
            grid[0] *= len;
        }
        let next = if grid[0] > first.stride { 1 } else { 0 };
        lens.enumerate().for_each(|(axis, len)| grid[(next + axis).min(last)] *= len);
        grid[0] = grid[0].div_ceil(first.stride);
        Ok(grid)
    }
}

fn check_count<'a>(what: &str, names: impl ExactSizeIterator<Item = &'a String>, given: usize) -> Result<()> {
    let count = names.len();
    if count != given {
        let names = Vec::from_iter(names.map(String::as_str)).join(", ");
        bail!(Input, "it has {count} {what} ({names}), and was given {given}");
    }
    Ok(())
}

/// The tensor as a kernel sees it. Every integer type is 32 bits wide on the GPU.
fn buffer(Storage { name, is_float, least, stride }: &Storage, tensor: &Tensor) -> Result<Value> {
    let dtype = tensor.dtype();
    if let Some(is_float) = is_float.filter(|&is_float| is_float != dtype.is_float()) {
        let wanted = if is_float { "f32" } else { "integers" };
        bail!(Input, "`{name}` holds {wanted}, and was given a tensor of {dtype}; convert it with `to_dtype`");
    }
    if tensor.numel() < *least {
        bail!(Input, "`{name}` needs at least {least} elements, and was given the shape {:?}", tensor.shape());
    }
    if least == stride && !tensor.numel().is_multiple_of(*stride) {
        let shape = tensor.shape();
        bail!(
            Input,
            "each element of `{name}` takes {stride} numbers (a vec3 takes 4), and it was given the shape {shape:?}"
        );
    }
    Ok(if dtype.is_float() { tensor.value().cast(DType::F32) } else { tensor.value() })
}

fn scalar(Number { name, kind, .. }: &Number, tensor: &Tensor) -> Result<Value> {
    if tensor.numel() != 1 {
        bail!(Input, "`{name}` is one number, and was given a tensor of shape {:?}", tensor.shape());
    }
    buffer(&Storage { name: name.clone(), is_float: Some(*kind == ScalarKind::Float), least: 1, stride: 1 }, tensor)
}

fn bits(Number { name, kind, .. }: &Number, given: &Given) -> Result<i32> {
    let (bits, wanted) = match (kind, given) {
        (ScalarKind::Float, Given::Float(number)) => return Ok(number.to_bits().cast_signed()),
        (ScalarKind::Float, _) => bail!(Input, "`{name}` is an f32, and was given an integer"),
        (ScalarKind::Uint, Given::Int(number)) => {
            (u32::try_from(*number).map(u32::cast_signed).map_err(|_| number), "u32")
        }
        (_, Given::Int(number)) => (i32::try_from(*number).map_err(|_| number), "i32"),
        _ => bail!(Input, "`{name}` is an integer, and was given a float"),
    };
    bits.or_else(|number| bail!(Input, "`{name}` is of type {wanted}, which cannot hold {number}"))
}
