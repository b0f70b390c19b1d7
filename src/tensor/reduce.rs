//! Reductions, running sums and sorting. A reduction drops its axes, and its `_keepdim` twin leaves them at length 1.

use super::context::precise;
use super::{Axes, Tensor, ensure};
use crate::graph::{AxisSet, Binary, DType, Op, Reduction, Scalar, Unary, Value};

macro_rules! reductions {
    ($($(#[$doc:meta])* $name:ident, $keepdim:ident => $reduce:expr;)+) => {$(
        $(#[$doc])*
        #[must_use]
        #[track_caller]
        pub fn $name(&self, axes: impl Axes) -> Self {
            let set = self.axes(stringify!($name), &axes);
            self.$keepdim(axes).without(set)
        }

        #[doc = concat!("[`", stringify!($name), "`](Self::", stringify!($name), "), keeping the axes.")]
        #[must_use]
        #[track_caller]
        pub fn $keepdim(&self, axes: impl Axes) -> Self {
            let set = self.axes(stringify!($name), &axes);
            let (function, parameter) = $reduce;
            self.derive(function(self, set, parameter))
        }
    )+};
}

impl Tensor {
    reductions! {
        /// The sum over the axes. Integers and bools give i64.
        sum, sum_keepdim => (Self::accumulated, Reduction::Sum);
        /// The product over the axes. Integers and bools give i64.
        prod, prod_keepdim => (Self::accumulated, Reduction::Product);
        /// The mean over the axes.
        mean, mean_keepdim => (Self::moment, None);
        /// The variance over the axes, with Bessel's correction as in PyTorch; see [`var_with`](Self::var_with).
        var, var_keepdim => (Self::moment, Some(1.0));
        /// The square root of [`var`](Self::var).
        std, std_keepdim => (Self::deviation, 1.0);
        /// The largest element over the axes: PyTorch's `amax`. Equal elements share the gradient.
        max, max_keepdim => (Self::extreme, Reduction::Max);
        /// The smallest element over the axes: PyTorch's `amin`. Equal elements share the gradient.
        min, min_keepdim => (Self::extreme, Reduction::Min);
        /// The I64 position of the first largest element. Over several axes it counts in row-major order.
        argmax, argmax_keepdim => (Self::position_of, Reduction::Max);
        /// The I64 position of the first smallest element. Over several axes it counts in row-major order.
        argmin, argmin_keepdim => (Self::position_of, Reduction::Min);
        /// Whether any element is nonzero.
        any, any_keepdim => (Self::truth, Reduction::Max);
        /// Whether all elements are nonzero.
        all, all_keepdim => (Self::truth, Reduction::Min);
        /// log(sum(exp(x))) over the axes, without overflow.
        logsumexp, logsumexp_keepdim => (Self::log_sum_exp, ());
    }

    #[track_caller]
    pub(super) fn without(&self, axes: AxisSet) -> Self {
        let kept = (0..self.rank()).filter(|&axis| !axes.contains(axis)).map(|axis| self.shape()[axis]);
        self.derive(self.value().reshape(&kept.collect::<Vec<_>>()))
    }

    /// The operand of a long sum.
    #[track_caller]
    fn wide_value(&self) -> Value {
        self.value().cast(if self.dtype().is_float() { DType::F32 } else { DType::I64 })
    }

    #[track_caller]
    fn accumulated(&self, axes: AxisSet, op: Reduction) -> Value {
        precise(&self.wide_value().reduce(op, axes), self)
    }

    /// The mean or, given a correction, the variance.
    #[track_caller]
    fn moment(&self, axes: AxisSet, correction: Option<f32>) -> Value {
        let Some(correction) = correction else { return precise(&self.value().cast(DType::F32).mean(axes), self) };
        precise(&self.variance(axes, correction), self)
    }

    /// In f32, as it can overflow f16 where its root does not.
    #[track_caller]
    fn variance(&self, axes: AxisSet, correction: f32) -> Value {
        let x = self.value().cast(DType::F32);
        if axes.count(x.shape()) == 1 && correction >= 1.0 {
            // Undefined. Left as (x - x) / 0, a Vulkan driver may take it for 0.
            return x * f32::NAN;
        }
        // The deviations sum to zero, so no gradient goes through the mean.
        let centred = &x - x.mean(axes).detach();
        (&centred * &centred).sum(axes) / (axes.count(x.shape()) as f32 - correction).max(0.0)
    }

    #[track_caller]
    fn deviation(&self, axes: AxisSet, correction: f32) -> Value {
        // As in PyTorch, equal elements get a gradient of 0 rather than 0 times infinity.
        let variance = self.variance(axes, correction);
        let flat = variance.equals(&variance.filled(0.0));
        let root = flat.select(&variance.filled(1.0), &variance).unary(Unary::Sqrt);
        precise(&flat.select(&variance.filled(0.0), &root), self)
    }

    /// The sum of squared deviations over (count - `correction`). 0 gives the population variance.
    #[must_use]
    #[track_caller]
    pub fn var_with(&self, axes: impl Axes, correction: f32, keepdim: bool) -> Self {
        let axes = self.axes("var", &axes);
        let variance = self.derive(self.moment(axes, Some(correction)));
        if keepdim { variance } else { variance.without(axes) }
    }

    #[track_caller]
    fn extreme(&self, axes: AxisSet, op: Reduction) -> Value {
        self.extreme_for("", axes, op)
    }

    /// `prefix` makes the name of the calling op out of "max" or "min".
    #[track_caller]
    fn extreme_for(&self, prefix: &str, axes: AxisSet, op: Reduction) -> Value {
        ensure!(
            axes.count(self.shape()) > 0,
            "{prefix}{}: a tensor of shape {:?} has no such element along an empty axis",
            if op == Reduction::Max { "max" } else { "min" },
            self.shape()
        );
        self.value().reduce(op, axes)
    }

    #[track_caller]
    fn position_of(&self, axes: AxisSet, op: Reduction) -> Value {
        let x = self.value();
        let found = x.equals(&self.extreme_for("arg", axes, op));
        // NaN counts as both the largest and the smallest, and equals nothing.
        let found = if x.dtype().is_float() { x.equals(&x).select(&found, &found.filled(1.0)) } else { found };
        let span = (0..x.rank()).map(|axis| if axes.contains(axis) { x.shape()[axis] } else { 1 });
        let positions = Value::new(Op::Iota, &[], span.collect(), DType::I64);
        let beyond = Value::constant(Scalar::Int(i32::MAX.into()), &[], DType::I64);
        found.select(&positions, &beyond).reduce(Reduction::Min, axes)
    }

    #[track_caller]
    fn truth(&self, axes: AxisSet, op: Reduction) -> Value {
        self.value().cast(DType::Bool).reduce(op, axes)
    }

    #[track_caller]
    fn log_sum_exp(&self, axes: AxisSet, (): ()) -> Value {
        let x = self.value().cast(DType::F32);
        let top = x.detach().reduce(Reduction::Max, axes);
        let top = top.only_where(&top.unary(Unary::Abs).binary(Binary::Lt, &top.filled(f32::INFINITY)));
        precise(&((x - &top).unary(Unary::Exp).sum(axes).unary(Unary::Log) + top), self)
    }

    /// Running sums along an axis. Integers and bools give i64.
    #[must_use]
    #[track_caller]
    pub fn cumsum(&self, axis: isize) -> Self {
        let x = self.wide_value();
        let sums = self.axes("cumsum", &axis).iter().fold(x, |x, axis| x.map(Op::Scan(axis), &[]));
        self.derive(precise(&sums, self))
    }

    /// The I64 positions that would sort an axis. Equal elements keep their order, and NaN is the largest.
    #[must_use]
    #[track_caller]
    pub fn argsort(&self, axis: isize, descending: bool) -> Self {
        let x = self.as_row();
        let op = Op::Sort { axis: x.axis("sort", axis), descending };
        self.derive(Value::new(op, &[&x.value()], x.shape().to_vec(), DType::I64).reshape(self.shape()))
    }

    /// The elements in order along an axis, and the positions that they came from.
    #[track_caller]
    pub fn sort(&self, axis: isize, descending: bool) -> (Self, Self) {
        self.picked(axis, self.argsort(axis, descending))
    }

    /// The `k` largest elements along an axis, the largest first, and their positions.
    #[track_caller]
    pub fn topk(&self, k: usize, axis: isize) -> (Self, Self) {
        ensure!(
            k <= self.as_row().length("topk", axis),
            "topk: axis {axis} of the shape {:?} has fewer than {k} elements",
            self.shape()
        );
        let order = if k == 1 { self.argmax_keepdim(axis) } else { self.argsort(axis, true).narrow(axis, 0, k) };
        self.picked(axis, order)
    }

    #[track_caller]
    fn picked(&self, axis: isize, positions: Self) -> (Self, Self) {
        let x = self.as_row();
        let axis = x.axis("sort", axis);
        // A GPU may mishandle NaN and subnormals, and then `position_of` finds no position.
        let values = x.value().gather(axis, &positions.as_row().indices("sort", x.shape()[axis]));
        (self.derive(values.reshape(positions.shape())), positions)
    }
}
