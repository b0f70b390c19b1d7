//! Products of vectors, matrices and tensors, and the lengths and distances of vectors.

use super::elementwise::converted;
use super::rearrange::{broadcast_all, movedim};
use super::reduce::{Dims, reduce};
use super::value::{Value, keywords};
use crate::error::bail;
use crate::tensor::ensure;
use crate::{DType, Result, Tensor};

keywords!(Frobenius { Only = "fro" });

/// The most operands of an einsum, as in NumPy.
pub const MAX_OPERANDS: usize = 64;

ops! {
    "einsum" (equation: String, tensors: Vec<Tensor>, _path: Value) => {
        ensure!(tensors.len() <= MAX_OPERANDS, "it takes at most {MAX_OPERANDS} operands");
        Tensor::einsum(&equation, &tensors)
    };
    "tensordot" (this: Tensor, other: Tensor, dims_self: Vec<isize>, dims_other: Vec<isize>) =>
        tensordot(&this, &other, &dims_self, &dims_other);
    "inner" (this: Tensor, other: Tensor) =>
        if this.rank().min(other.rank()) == 0 { this * other } else { tensordot(&this, &other, &[-1], &[-1]) };
    "bilinear" (input1: Tensor, input2: Tensor, weight: Tensor, bias: Option<Tensor>) =>
        bias.into_iter().fold(Tensor::einsum("...i,oij,...j->...o", &[input1, weight, input2]), |y, bias| y + bias);
    "_trilinear" (
        i1: Tensor, i2: Tensor, i3: Tensor, expand1: Vec<isize>, expand2: Vec<isize>, expand3: Vec<isize>,
        sumdim: Vec<isize>, _unroll_dim: Value
    ) => {
        let rank = (i1.rank() + expand1.len()).min(26) as isize;
        let [a, b, c, result] = [expand1, expand2, expand3, sumdim].map(|absent| {
            let present = (0..rank).filter(|&axis| !absent.contains(&axis) && !absent.contains(&(axis - rank)));
            present.map(|axis| char::from(b'a' + axis as u8)).collect::<String>()
        });
        Tensor::einsum(&format!("{a},{b},{c}->{result}"), &[i1, i2, i3])
    };
    "dot" (this: Tensor, tensor: Tensor) => this.dot(&tensor);
    "vdot" | "linalg_matmul" (this: Tensor, other: Tensor) => this.matmul(&other);
    "mv" (this: Tensor, vec: Tensor) => this.matmul(&vec);
    "outer" | "ger" (this: Tensor, vec2: Tensor) => this.outer(&vec2);
    "linalg_vecdot" (x: Tensor, y: Tensor, dim: isize = -1) => (x * y).sum(dim);
    "linalg_multi_dot" (tensors: Vec<Tensor>) => {
        let Some(product) = tensors.into_iter().reduce(|a, b| a.matmul(&b)) else { bail!(Input, "it has no operands") };
        converted(&product, None)
    };
    "addmm" (this: Tensor, mat1: Tensor, mat2: Tensor, beta: f32 = 1.0, alpha: f32 = 1.0) =>
        blend(this, beta, mat1.matmul(&mat2), alpha);
    "baddbmm" (this: Tensor, batch1: Tensor, batch2: Tensor, beta: f32 = 1.0, alpha: f32 = 1.0) =>
        blend(this, beta, batch1.matmul(&batch2), alpha);
    "addbmm" (this: Tensor, batch1: Tensor, batch2: Tensor, beta: f32 = 1.0, alpha: f32 = 1.0) =>
        blend(this, beta, Tensor::einsum("bij,bjk->ik", &[batch1, batch2]), alpha);
    "addmv" (this: Tensor, mat: Tensor, vec: Tensor, beta: f32 = 1.0, alpha: f32 = 1.0) =>
        blend(this, beta, mat.matmul(&vec), alpha);
    "addr" (this: Tensor, vec1: Tensor, vec2: Tensor, beta: f32 = 1.0, alpha: f32 = 1.0) =>
        blend(this, beta, vec1.outer(&vec2), alpha);
    "kron" (this: Tensor, other: Tensor) => {
        let rank = this.rank().max(other.rank());
        let [a, b] = [&this, &other].map(|x| [&vec![1; rank - x.rank()], x.shape()].concat());
        let outer = this.reshape(&a.iter().flat_map(|&len| [len, 1]).collect::<Vec<_>>());
        let product = outer * other.reshape(&b.iter().flat_map(|&len| [1, len]).collect::<Vec<_>>());
        product.reshape(&a.iter().zip(b).map(|(a, b)| a * b).collect::<Vec<_>>())
    };
    "linalg_cross" (this: Tensor, other: Tensor, dim: isize = -1) => cross(this, other, dim);
    "cross" (this: Tensor, other: Tensor, dim: Option<isize>) => {
        let first = this.shape().iter().position(|&len| len == 3).unwrap_or(0);
        cross(this, other, dim.unwrap_or(first as isize))
    };

    "linalg_vector_norm" (this: Tensor, ord: f32 = 2.0, dim: Dims, keepdim: bool = false, dtype: Option<DType>) =>
        norm(&converted(&this, dtype), ord, dim, keepdim);
    "norm" | "frobenius_norm" (this: Tensor, p: Option<f32>, dim: Dims, keepdim: bool = false, dtype: Option<DType>) =>
        norm(&converted(&this, dtype), p.unwrap_or(2.0), dim, keepdim);
    "linalg_norm" (this: Tensor, ord: Option<f32>, dim: Dims, keepdim: bool = false, dtype: Option<DType>) =>
        match (ord, dim.as_ref().map_or(this.rank(), Vec::len)) {
            (Some(ord), 2) => matrix_norm(&converted(&this, dtype), ord, dim, keepdim)?,
            _ => norm(&converted(&this, dtype), ord.unwrap_or(2.0), dim, keepdim),
        };
    "linalg_matrix_norm" (this: Tensor, ord: f32, dim: Dims, keepdim: bool = false, dtype: Option<DType>) =>
        matrix_norm(&converted(&this, dtype), ord, dim, keepdim)?;
    "linalg_norm" | "linalg_matrix_norm" (
        this: Tensor, _ord: Option<Frobenius>, dim: Dims, keepdim: bool = false, dtype: Option<DType>
    ) => norm(&converted(&this, dtype), 2.0, dim.or(Some(vec![-2, -1])), keepdim);
    "renorm" (this: Tensor, p: f32, dim: isize, maxnorm: f32) => {
        let size = norm_except(&this, p, dim);
        &this * size.gt(maxnorm).where_cond(maxnorm / (size + 1e-7), 1.0)
    };
    "_weight_norm" | "_weight_norm_interface" (v: Tensor, g: Tensor, dim: isize = 0) [2] => {
        let size = if dim == -1 { v.norm(2.0, ..) } else { norm_except(&v, 2.0, dim) };
        (v * (g / &size), size)
    };
    "dist" (this: Tensor, other: Tensor, p: f32 = 2.0) => (this - other).norm(p, ..);
    "cdist" | "_cdist_forward" | "_euclidean_dist" (x1: Tensor, x2: Tensor, p: f32 = 2.0, _compute_mode: Value) =>
        x1.cdist(&x2, p);
    "pdist" | "_pdist_forward" (this: Tensor, p: f32 = 2.0) => {
        let rows = this.size(0);
        // Row `i` is paired with each of the `rows - 1 - i` after it.
        let ends = (-Tensor::arange(rows) + rows - 1).cumsum(0);
        let pairs = Tensor::arange(rows * rows.saturating_sub(1) / 2);
        let first = ends.searchsorted(&pairs, true);
        let second = pairs - ends.index_select(0, &first) + rows;
        (this.index_select(0, &first) - this.index_select(0, &second)).norm(p, 1)
    };
    "pairwise_distance" (x1: Tensor, x2: Tensor, p: f32 = 2.0, eps: f32 = 1e-6, keepdim: bool = false) =>
        norm(&(x1 - x2 + eps), p, Some(vec![-1]), keepdim);
    "cosine_similarity" (x1: Tensor, x2: Tensor, dim: isize = 1, eps: f32 = 1e-8) => {
        let both = broadcast_all(&[x1, x2]);
        let [a, b] = [0, 1].map(|side| both[side].in_f32(|x| x / x.norm_keepdim(2.0, dim).maximum(eps)));
        (a * b).sum(dim)
    };
}

/// A multiple of `x`, in its own type.
pub fn scaled(x: Tensor, factor: f32) -> Tensor {
    if factor == 1.0 { x } else { (&x * factor).to_dtype(x.dtype()) }
}

/// `beta * base + alpha * product`. A `beta` of 0 leaves out even a NaN.
fn blend(base: Tensor, beta: f32, product: Tensor, alpha: f32) -> Tensor {
    if beta == 0.0 { scaled(product, alpha) } else { scaled(product, alpha) + scaled(base, beta) }
}

fn tensordot(a: &Tensor, b: &Tensor, a_dims: &[isize], b_dims: &[isize]) -> Tensor {
    let front: Vec<isize> = (0..a_dims.len() as isize).collect();
    let [a, b] = [(a, a_dims), (b, b_dims)].map(|(x, dims)| movedim(x, dims, &front));
    let inner: String = ('a'..='z').take(front.len()).collect();
    let own = |x: &Tensor, first: char| (first..).take(x.rank().saturating_sub(front.len())).collect::<String>();
    let (rows, columns) = (own(&a, 'A'), own(&b, char::from(b'a' + front.len() as u8)));
    Tensor::einsum(&format!("{inner}{rows},{inner}{columns}->{rows}{columns}"), &[a, b])
}

fn cross(a: Tensor, b: Tensor, dim: isize) -> Tensor {
    ensure!(a.size(dim) == 3 && b.size(dim) == 3, "it takes vectors of three elements");
    a.roll(-1, dim) * b.roll(1, dim) - a.roll(1, dim) * b.roll(-1, dim)
}

fn norm(x: &Tensor, p: f32, dims: Dims, keepdim: bool) -> Tensor {
    reduce(x, dims, keepdim, |x, dims| x.norm_keepdim(p, dims))
}

fn norm_except(x: &Tensor, p: f32, dim: isize) -> Tensor {
    let kept = x.axis("norm", dim) as isize;
    x.norm_keepdim(p, (0..x.rank() as isize).filter(|&axis| axis != kept).collect::<Vec<_>>())
}

fn matrix_norm(x: &Tensor, ord: f32, dims: Dims, keepdim: bool) -> Result<Tensor> {
    let dims = dims.unwrap_or(vec![-2, -1]);
    let (summed, compared) = match (ord.abs(), &dims[..]) {
        (1.0, &[rows, columns]) => (rows, columns),
        (f32::INFINITY, &[rows, columns]) => (columns, rows),
        _ => bail!(Unsupported, "the matrix norm of order {ord} needs singular values"),
    };
    let extreme = |x: &Tensor, _| x.norm_keepdim(1.0, summed).norm_keepdim(f32::INFINITY.copysign(ord), compared);
    Ok(reduce(x, Some(dims), keepdim, extreme))
}
