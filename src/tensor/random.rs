//! Random tensors. Each draw takes the next key from a counter, and each element is a hash of that key and its
//! position, so one seed gives the same numbers on every device, compiled or not.

use std::cell::Cell;
use std::f32::consts::TAU;
use std::sync::atomic::{AtomicU64, Ordering};

use super::check::check_shape;
use super::{Tensor, ensure, trace};
use crate::graph::{Binary, DType, Fused, Op, Scalar, Unary, Value};

/// 2^64 over the golden ratio: SplitMix64's increment.
pub const GAMMA: u64 = 0x9e37_79b9_7f4a_7c15;

thread_local! {
    /// A thread that sets no seed gets a stream of its own.
    static STATE: Cell<u64> = {
        static THREADS: AtomicU64 = AtomicU64::new(0);
        Cell::new(scramble(!THREADS.fetch_add(1, Ordering::Relaxed)))
    };
}

/// Restarts this thread's random numbers: initial weights, dropout masks and [`Tensor::rand`] alike.
pub fn manual_seed(seed: u64) {
    STATE.set(scramble(seed));
}

/// Where this thread's random numbers have got to.
pub fn rng_state() -> u64 {
    STATE.get()
}

pub fn set_rng_state(state: u64) {
    STATE.set(state);
}

/// A state for work that another thread does on this one's behalf.
pub fn fork_rng_state() -> u64 {
    STATE.set(STATE.get().wrapping_add(GAMMA));
    scramble(!STATE.get())
}

/// SplitMix64's output function. Resumed runs rely on it for the order of their samples, so it must never change.
pub fn scramble(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

pub(super) fn next_key() -> i32 {
    STATE.set(STATE.get().wrapping_add(GAMMA));
    scramble(STATE.get()) as i32
}

/// A stream of numbers in [0, 1) that follows this thread's seed, for work that is done on the host.
pub(crate) fn host_uniform() -> impl FnMut() -> f64 {
    let mut state = scramble(next_key() as u64);
    move || {
        state = state.wrapping_add(GAMMA);
        (scramble(state) >> 11) as f64 / (1u64 << 53) as f64
    }
}

#[track_caller]
fn uniform(shape: &[usize]) -> Value {
    check_shape(shape);
    let key = trace::if_foreign(None, trace::Recording::next_key);
    let key = key.unwrap_or_else(|| Tensor::from_vec(vec![next_key()], &[]).current());
    Value::new(Op::Iota, &[], shape.to_vec(), DType::I32).binary(Binary::Random, &key)
}

impl Tensor {
    /// Uniform in [0, 1).
    #[track_caller]
    pub fn rand(shape: &[usize]) -> Self {
        Self::from_value(uniform(shape), None)
    }

    /// Normal, with mean 0 and deviation 1.
    #[track_caller]
    pub fn randn(shape: &[usize]) -> Self {
        let radius = ((1.0 - uniform(shape)).unary(Unary::Log) * -2.0).unary(Unary::Abs).unary(Unary::Sqrt);
        Self::from_value(radius * ((uniform(shape) - 0.5) * TAU).unary(Unary::Cos), None)
    }

    /// I64, uniform in `low..high`, a range of at most 2^24.
    #[track_caller]
    pub fn randint(low: i64, high: i64, shape: &[usize]) -> Self {
        let span = high.saturating_sub(low);
        ensure!((1..=1 << 24).contains(&span), "randint: {low}..{high} must hold from 1 to 2^24 numbers");
        // One draw has only 2^24 values, which a wide range would share unevenly. Shifting one uneven choice by
        // another, around the range, leaves next to none of that. The sums stay within the GPU's 32 bits.
        let scaled = |range: i64| (Self::rand(shape) * range as f32).to_dtype(DType::I64);
        (scaled(span) + scaled(1 << 24)).fmod(span) + low
    }

    /// The I64 numbers below `count`, in random order.
    #[track_caller]
    pub fn randperm(count: usize) -> Self {
        Self::rand(&[count]).argsort(0, false)
    }

    /// [`rand`](Self::rand) with this tensor's shape and device, as f32.
    #[must_use]
    #[track_caller]
    pub fn rand_like(&self) -> Self {
        self.derive(uniform(self.shape()))
    }

    /// [`randn`](Self::randn) with this tensor's shape and device; f16 if it is, and else f32.
    #[must_use]
    #[track_caller]
    pub fn randn_like(&self) -> Self {
        self.derive(Self::randn(self.shape()).value().cast(self.float_value().dtype()))
    }

    /// 1 with each element's probability, and else 0, in this tensor's type.
    #[must_use]
    #[track_caller]
    pub fn bernoulli(&self) -> Self {
        self.rand_like().lt(self).to_dtype(self.dtype())
    }

    /// While `training`, zeroes each element with probability `p` and scales up the rest to keep the mean.
    #[must_use]
    #[track_caller]
    pub fn dropout(&self, p: f32, training: bool) -> Self {
        self.drop_out(p, training, false)
    }

    /// [`dropout`](Self::dropout) of whole channels of a [batch, channels, ..] tensor.
    #[must_use]
    #[track_caller]
    pub fn channel_dropout(&self, p: f32, training: bool) -> Self {
        self.drop_out(p, training, true)
    }

    #[track_caller]
    fn drop_out(&self, p: f32, training: bool, channels: bool) -> Self {
        ensure!((0.0..=1.0).contains(&p), "dropout: the probability must be from 0 to 1, not {p}");
        let x = self.float_value();
        if !training || p == 0.0 {
            return self.derive(x.fused(Fused::Dropout { p: Scalar::Float(p), channels }, &[]));
        }
        let mut shape = x.shape().to_vec();
        shape.iter_mut().skip(2).filter(|_| channels).for_each(|len| *len = 1);
        let draw = uniform(&shape);
        let kept = draw.filled(p).binary(Binary::Le, &draw).expand(x.shape());
        self.derive((x * if p < 1.0 { 1.0 / (1.0 - p) } else { 0.0 }).only_where(&kept))
    }
}
