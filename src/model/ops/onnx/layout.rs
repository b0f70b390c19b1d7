//! Shapes, views, and joining, splitting and padding.

use super::super::known::Known;
use super::super::shape::{MAX_PIECES, limited};
use super::arithmetic::Setting;
use super::value::{FromValue, Value, keywords};
use crate::error::bail;
use crate::model::program::{MAX_ELEMENTS, element_count};
use crate::tensor::ensure;
use crate::{DType, Result, Tensor};

keywords!(Padding { Constant = "constant", Reflect = "reflect", Edge = "edge", Wrap = "wrap" });

type Axes = Option<Vec<isize>>;

ops! {
    "onnx.Shape" (a: Tensor, start: i64 = 0, end: i64 = i64::MAX) => {
        let (first, count) = span(a.rank(), start, end, 1);
        Value::Known(Known::sizes(&a.shape()[first..first + count], &[count]))
    };
    "onnx.Size" (a: Tensor) => Value::Known(Known::sizes(&[a.numel()], &[]));
    "onnx.ConstantOfShape" (a: Vec<usize>, value: Tensor = Tensor::scalar(0f32)) =>
        value.reshape::<usize>(&[]).expand(&a);
    "onnx.Range" (a: Known, b: Known, c: Known, _stash_type: Value) => range([a, b, c])?;

    "onnx.Reshape" (a: Tensor, b: Vec<isize>, allowzero: bool = false) => {
        let sizes = (0..).zip(b).map(|(axis, size)| if size == 0 && !allowzero { a.size(axis) as isize } else { size });
        a.reshape(&sizes.collect::<Vec<_>>())
    };
    "onnx.Flatten" (a: Tensor, axis: isize = 1) => {
        let cut = if axis == a.rank() as isize { a.rank() } else { a.axis("Flatten", axis) };
        let (outer, inner) = a.shape().split_at(cut);
        a.reshape(&[outer, inner].map(|lens| lens.iter().product::<usize>()))
    };
    "onnx.Squeeze" (a: Tensor, b: Axes, axes: Axes) => match b.or(axes) {
        Some(axes) => {
            ensure!(axes.iter().all(|&axis| a.size(axis) == 1), "the axes {axes:?} of {:?} are not all 1", a.shape());
            a.squeeze(axes)
        }
        None => a.squeeze(..),
    };
    "onnx.Unsqueeze" (a: Tensor, b: Axes, axes: Axes) => {
        let mut axes = b.or(axes).unwrap_or_default();
        let rank = (a.rank() + axes.len()) as isize;
        ensure!(axes.iter().all(|axis| (-rank..rank).contains(axis)), "{axes:?} are not among {rank} axes");
        axes.iter_mut().for_each(|axis| *axis = axis.rem_euclid(rank));
        axes.sort_unstable();
        axes.into_iter().fold(a, |x, axis| x.unsqueeze(axis))
    };
    "onnx.Transpose" (a: Tensor, perm: Axes) => a.permute(&perm.unwrap_or((0..a.rank() as isize).rev().collect()));
    "onnx.Expand" (a: Tensor, b: Vec<usize>) => {
        let Some(shape) = crate::graph::Value::broadcast(a.shape(), &b) else {
            bail!(Input, "a tensor of shape {:?} does not stretch to {b:?}", a.shape())
        };
        element_count(&shape)?;
        a.expand(&shape)
    };
    "onnx.Tile" (a: Tensor, b: Vec<usize>) => a.repeat(&b);

    "onnx.Concat" (inputs: Vec<Tensor>, axis: isize) => Tensor::cat(&inputs, axis);
    "onnx.Split" (
        a: Tensor, b: Option<Vec<usize>>, split: Option<Vec<usize>>, axis: isize = 0, _num_outputs: Value,
        outputs: usize
    ) [MAX_PIECES] => {
        let len = a.size(axis);
        let each = len.div_ceil(limited(outputs).max(1));
        let even = || (0..outputs).map(|piece| each.min(len.saturating_sub(piece * each))).collect();
        a.split_sizes(&b.or(split).filter(|lens| !lens.is_empty()).unwrap_or_else(even), axis)
    };
    "onnx.Slice" (a: Tensor, b: Vec<i64>, c: Vec<i64>, d: Axes, e: Option<Vec<i64>>) => {
        let (axes, steps) = (d.unwrap_or((0..b.len() as isize).collect()), e.unwrap_or(vec![1; b.len()]));
        ensure!([c.len(), axes.len(), steps.len()] == [b.len(); 3], "its starts, ends, axes and steps do not pair up");
        (0..b.len()).fold(a, |x, at| slice(&x, axes[at], b[at], c[at], steps[at]))
    };
    "onnx.Gather" (a: Tensor, b: Value, axis: isize = 0) => match (isize::from_value(&b), b.to_tensor()) {
        (Some(index), Some(indices)) if indices.rank() == 0 => a.select(axis, index),
        (_, Some(indices)) => a.index_select(axis, &indices.wrapped(a.size(axis))),
        (_, None) => bail!(Input, "its indices cannot be {b}"),
    };
    "onnx.Pad" (a: Tensor, b: Vec<isize>, c: Option<Setting>, d: Axes, mode: Padding = Padding::Constant) => {
        let axes = d.unwrap_or((0..a.rank() as isize).collect());
        ensure!(b.len() == 2 * axes.len(), "the pads {b:?} do not fit the axes {axes:?}");
        let mut pairs = vec![[0; 2]; a.rank()];
        for (at, &axis) in axes.iter().enumerate() {
            pairs[a.rank() - 1 - a.axis("Pad", axis)] = [b[at], b[axes.len() + at]];
        }
        pad(&a, pairs.as_flattened(), &mode, c.filter(|fill| fill.tensor.numel() > 0))
    };
}

/// The lowest position that a slice takes from an axis of `len`, and how many it takes.
fn span(len: usize, start: i64, end: i64, step: i64) -> (usize, usize) {
    let (len, stride) = (len as i64, step.unsigned_abs());
    let [start, end] = [start, end].map(|at| if at < 0 { at + len } else { at });
    if step > 0 {
        let [start, end] = [start, end].map(|at| at.clamp(0, len));
        return (start as usize, ((end - start).max(0) as u64).div_ceil(stride) as usize);
    }
    let (start, end) = (start.max(0).min(len - 1), end.clamp(-1, len - 1));
    match ((start - end).max(0) as u64).div_ceil(stride) {
        0 => (0, 0),
        count => ((start as u64 - (count - 1) * stride) as usize, count as usize),
    }
}

fn slice(x: &Tensor, axis: isize, start: i64, end: i64, step: i64) -> Tensor {
    ensure!(step != 0, "a step cannot be 0");
    let (first, count) = span(x.size(axis), start, end, step);
    if count <= 1 {
        return x.narrow(axis, first, count);
    }
    let stride = step.unsigned_abs() as usize;
    let taken = x.slice_step(axis, first as isize..=(first + (count - 1) * stride) as isize, stride);
    if step < 0 { taken.flip(axis) } else { taken }
}

/// What is mirrored or repeated is cropped first. A constant border may itself be cropped.
fn pad(x: &Tensor, amounts: &[isize], mode: &Padding, fill: Option<Setting>) -> Tensor {
    let floor = if matches!(mode, Padding::Constant) { isize::MIN } else { 0 };
    let (crops, amounts): (Vec<isize>, Vec<isize>) =
        amounts.iter().map(|&by| (by - by.max(floor), by.max(floor))).unzip();
    let x = x.pad(&crops, 0.0);
    match (mode, fill) {
        (Padding::Reflect, _) => x.pad_reflect(&amounts),
        (Padding::Edge, _) => x.pad_replicate(&amounts),
        (Padding::Wrap, _) => x.pad_circular(&amounts),
        (Padding::Constant, None) => x.pad(&amounts, 0.0),
        (Padding::Constant, Some(fill)) => match fill.number(&x) {
            Some(number) => x.pad(&amounts, number),
            None => x.ones_like().pad(&amounts, 0.0).where_cond(x.pad(&amounts, 0.0), fill.tensor),
        },
    }
}

fn range(bounds: [Known; 3]) -> Result<Tensor> {
    let (count, positions): (f64, Box<dyn Fn(Tensor) -> Tensor>) = match bounds.each_ref().map(Known::only) {
        [Some(Value::Int(start)), Some(Value::Int(end)), Some(Value::Int(step))] => {
            ((i128::from(end) - i128::from(start)) as f64 / step as f64, Box::new(move |at| at * step + start))
        }
        [Some(Value::Float(start)), Some(Value::Float(end)), Some(Value::Float(step))] => {
            ((end - start) / step, Box::new(move |at| at.to_dtype(DType::F32) * step + start))
        }
        _ => bail!(Input, "its start, limit and step must be single numbers of one type"),
    };
    ensure!(count.is_finite(), "its steps do not lead from its start to its limit");
    ensure!(count <= MAX_ELEMENTS as f64, "it makes {count:.0} elements, and the limit is {MAX_ELEMENTS}");
    Ok(positions(Tensor::arange(count.ceil() as usize)).to_dtype(bounds[0].dtype()))
}
