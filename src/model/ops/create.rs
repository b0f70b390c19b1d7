//! Tensors made from numbers. What ATen leaves uninitialised is zeros.

use super::elementwise::converted;
use super::value::{FromValue, Operand, Value};
use crate::error::bail;
use crate::model::program::MAX_ELEMENTS;
use crate::tensor::ensure;
use crate::{DType, Result, Tensor, graph};

type Type = Option<DType>;

ops! {
    "full" (size: Vec<usize>, fill_value: Operand, dtype: Type) => full(&size, fill_value, dtype);
    "scalar_tensor" (s: Operand, dtype: Type) => full(&[], s, dtype.or(Some(DType::F32)));
    "zeros" | "empty" | "empty_strided" | "empty_permuted" (
        size: Vec<usize>, _stride: Value, _physical_layout: Value, dtype: Type
    ) => converted(&Tensor::zeros(&size), dtype);
    "ones" (size: Vec<usize>, dtype: Type) => converted(&Tensor::ones(&size), dtype);
    "full_like" (this: Tensor, fill_value: Operand, dtype: Type) =>
        full(this.shape(), fill_value, dtype.or(Some(this.dtype())));
    "fill" (this: Tensor, value: Operand) => full(this.shape(), value, Some(this.dtype()));
    "zeros_like" | "empty_like" | "zero" (this: Tensor, dtype: Type) => converted(&this.zeros_like(), dtype);
    "ones_like" (this: Tensor, dtype: Type) => converted(&this.ones_like(), dtype);
    "new_zeros" | "new_empty" | "new_empty_strided" (this: Tensor, size: Vec<usize>, _stride: Value, dtype: Type) =>
        Tensor::zeros(&size).to_dtype(dtype.unwrap_or(this.dtype()));
    "new_ones" (this: Tensor, size: Vec<usize>, dtype: Type) =>
        Tensor::ones(&size).to_dtype(dtype.unwrap_or(this.dtype()));
    "new_full" (this: Tensor, size: Vec<usize>, fill_value: Operand, dtype: Type) =>
        full(&size, fill_value, dtype.or(Some(this.dtype())));

    "arange" (start: Value = Value::Int(0), end: Value, step: Value = Value::Int(1), dtype: Type) =>
        converted(&arange([start, end, step])?, dtype);
    "linspace" (start: f32, end: f32, steps: usize, dtype: Type) =>
        converted(&Tensor::linspace(start, end, steps), dtype);
    "logspace" (start: f32, end: f32, steps: usize, base: f32 = 10.0, dtype: Type) =>
        converted(&Tensor::scalar(base).pow(Tensor::linspace(start, end, steps)), dtype);
    "eye" (n: usize, m: Option<usize>, dtype: Type) =>
        Tensor::arange(n).unsqueeze(1).eq(Tensor::arange(m.unwrap_or(n))).to_dtype(dtype.unwrap_or(DType::F32));
    "hann_window" (window_length: usize, periodic: bool = true, dtype: Type) =>
        converted(&cosine_window(window_length, periodic, 0.5, 0.5), dtype);
    "hamming_window" (window_length: usize, periodic: bool = true, alpha: f32 = 0.54, beta: f32 = 0.46, dtype: Type) =>
        converted(&cosine_window(window_length, periodic, alpha, beta), dtype);
}

pub fn full(shape: &[usize], fill: Operand, dtype: Type) -> Tensor {
    match fill {
        Operand::Number(number, own) => {
            Tensor::from_value(graph::Value::constant(number, shape, dtype.unwrap_or(own)), None)
        }
        Operand::Tensor(tensor) => converted(&tensor, dtype).expand(shape),
    }
}

/// The length is found in the precision of the file's numbers, as PyTorch finds it.
fn arange(bounds: [Value; 3]) -> Result<Tensor> {
    let [Some(start), Some(end), Some(step)] = bounds.each_ref().map(f64::from_value) else {
        bail!(Input, "its bounds must be numbers that do not depend on the data")
    };
    let count = ((end - start) / step).ceil();
    ensure!(count.is_finite() && count >= 0.0, "steps of {step} do not lead from {start} to {end}");
    ensure!(count <= MAX_ELEMENTS as f64, "it makes {count} elements, and the limit is {MAX_ELEMENTS}");
    let positions = Tensor::arange(count as usize);
    Ok(match bounds {
        [Value::Int(0), Value::Int(_), Value::Int(1)] => positions,
        [Value::Int(start), Value::Int(_), Value::Int(step)] => positions * step + start,
        _ => positions * step + start,
    })
}

fn cosine_window(len: usize, periodic: bool, middle: f32, swing: f32) -> Tensor {
    if len <= 1 {
        return Tensor::ones(&[len]);
    }
    let period = if periodic { len } else { len - 1 };
    middle - (Tensor::arange(len) * (std::f32::consts::TAU / period as f32)).cos() * swing
}
