//! Transcendental functions on vectors.
//!
//! Each is within 4e-7 of the true value, relatively, wherever that is a normal f32, and treats infinities and NaN
//! as the C library does. The polynomials for exp, and for tanh and erf near 0, have Cephes's coefficients.

use std::f32::consts::{LOG2_E, SQRT_2};

use super::Simd;

/// ln 2 in two parts. The first has few bits, so its product with an exponent is exact.
const LN_2: [f32; 2] = [355.0 / 512.0, -2.121_944_4e-4];

/// The highest power's coefficient comes first.
#[inline(always)]
fn polynomial<S: Simd, const N: usize>(s: S, x: S::V, coefficients: [f32; N]) -> S::V {
    let mut sum = s.splat(coefficients[0]);
    for &coefficient in &coefficients[1..] {
        sum = s.mul_add(sum, x, s.splat(coefficient));
    }
    sum
}

#[inline(always)]
pub fn exp<S: Simd>(s: S, x: S::V) -> S::V {
    let x = s.at_most(s.at_least(x, s.splat(-105.0)), s.splat(89.0));
    let n = s.round(s.mul(x, s.splat(LOG2_E)));
    let r = s.mul_add(n, s.splat(-LN_2[1]), s.mul_add(n, s.splat(-LN_2[0]), x));
    let series = [1.987_569_1e-4, 1.398_199_9e-3, 8.333_452e-3, 4.166_579_6e-2, 0.166_666_66, 0.5, 1.0, 1.0];
    s.scale(polynomial(s, r, series), n)
}

#[inline(always)]
pub fn log<S: Simd>(s: S, x: S::V) -> S::V {
    let (zero, one) = (s.splat(0.0), s.splat(1.0));
    // x = m * 2^e with m near 1. The shift keeps denormals, and the largest floats, within the exponent's range.
    let shift = s.select(s.lt(x, one), s.splat(32.0), s.splat(-32.0));
    let e = s.sub(s.exponent(s.mul(s.scale(x, shift), s.splat(SQRT_2))), s.add(shift, s.splat(127.0)));
    let m = s.scale(x, s.neg(e));
    // ln m = 2 artanh t.
    let t = s.div(s.sub(m, one), s.add(m, one));
    let ln_m = s.mul(t, polynomial(s, s.mul(t, t), [2.0 / 9.0, 2.0 / 7.0, 2.0 / 5.0, 2.0 / 3.0, 2.0]));
    let finite = s.mul_add(e, s.splat(LN_2[0]), s.mul_add(e, s.splat(LN_2[1]), ln_m));
    let positive = s.select(s.lt(x, s.splat(f32::INFINITY)), finite, x);
    s.select(s.lt(zero, x), positive, s.select(s.eq(x, zero), s.splat(f32::NEG_INFINITY), s.splat(f32::NAN)))
}

#[inline(always)]
pub fn sigmoid<S: Simd>(s: S, x: S::V) -> S::V {
    let one = s.splat(1.0);
    s.div(one, s.add(one, exp(s, s.neg(x))))
}

/// An odd function: `x` times a series in `x * x` below `limit`, else `far`, its value at `|x|`.
#[inline(always)]
fn odd<S: Simd, const N: usize>(s: S, x: S::V, limit: f32, series: [f32; N], far: S::V) -> S::V {
    let near = s.mul(x, polynomial(s, s.mul(x, x), series));
    s.select(s.lt(s.abs(x), s.splat(limit)), near, s.select(s.lt(x, s.splat(0.0)), s.neg(far), far))
}

#[inline(always)]
pub fn tanh<S: Simd>(s: S, x: S::V) -> S::V {
    let (one, size) = (s.splat(1.0), s.abs(x));
    let far = s.sub(one, s.div(s.splat(2.0), s.add(exp(s, s.add(size, size)), one)));
    odd(s, x, 0.625, [-5.704_988_7e-3, 2.063_908_8e-2, -5.373_971_5e-2, 0.133_314_42, -0.333_332_8, 1.0], far)
}

#[inline(always)]
pub fn erf<S: Simd>(s: S, x: S::V) -> S::V {
    // Abramowitz and Stegun's formula 7.1.26. Beyond 4 the result rounds to 1.
    let (one, size) = (s.splat(1.0), s.at_most(s.abs(x), s.splat(4.0)));
    let t = s.div(one, s.mul_add(size, s.splat(0.327_591_1), one));
    let factor = polynomial(s, t, [-1.061_405_4, 1.453_152_1, -1.421_413_8, 0.284_496_72, -0.254_829_6]);
    let far = s.mul_add(s.mul(factor, t), exp(s, s.neg(s.mul(size, size))), one);
    let slope = std::f32::consts::FRAC_2_SQRT_PI;
    let series = [7.853_861e-5, -8.010_194e-4, 5.188_327_7e-3, -2.685_381_2e-2, 0.112_835_854, -0.376_126_26, slope];
    odd(s, x, 1.0, series, far)
}

/// erf within 5e-7 absolutely, for a third of the work, and within 5e-8 beyond 2, where GELU's small values are.
/// `1 - erf` is taken as a polynomial to the power -4, which is fitted for the least largest error.
#[inline(always)]
pub fn rough_erf<S: Simd>(s: S, x: S::V) -> S::V {
    #[rustfmt::skip]
    const ROOT: [f32; 12] = [
        4.332_127_7e-5, -3.803_123_5e-4, 1.662_622e-3, -3.788_838e-3, 6.370_563_5e-3, -3.407_628_5e-3,
        1.129_614_6e-2, 2.048_746e-2, 7.458_477_5e-2, 0.198_918_73, 0.282_095_6, 1.0,
    ];
    let (one, root) = (s.splat(1.0), polynomial(s, s.abs(x), ROOT));
    let square = s.mul(root, root);
    let size = s.sub(one, s.div(one, s.mul(square, square)));
    s.select(s.lt(x, s.splat(0.0)), s.neg(size), size)
}

#[cfg(test)]
mod tests {
    use super::super::{Isa, MAX_LANES, vectorised};
    use super::*;

    #[inline(always)]
    fn evaluate<S: Simd>(s: S, x: f32) -> [f32; 6] {
        let x = s.splat(x);
        [exp(s, x), log(s, x), sigmoid(s, x), tanh(s, x), erf(s, x), rough_erf(s, x)].map(|y| {
            let mut lanes = [0.0; MAX_LANES];
            // SAFETY: the array holds any vector.
            unsafe { s.store(lanes.as_mut_ptr(), y) };
            lanes[0]
        })
    }

    #[test]
    fn errors_are_within_the_stated_bound() {
        let special = [0.0, -0.0, 1.0, f32::INFINITY, f32::NEG_INFINITY, f32::NAN, f32::MAX, f32::MIN, 1e-45, 88.7];
        let everywhere = (0..u32::MAX).step_by(400_009).map(f32::from_bits).filter(|x| !x.is_nan());
        let usual = (-10_000..10_000).map(|i| i as f32 * 6e-4);
        for x in special.into_iter().chain(everywhere).chain(usual) {
            let wide = f64::from(x);
            let expected = [wide.exp(), wide.ln(), 1.0 / (1.0 + (-wide).exp()), wide.tanh(), libm::erf(wide)];
            for isa in Isa::available() {
                let actual = vectorised!(isa, s => evaluate(s, x));
                let rough = if x.abs() > 2.0 { 5e-8 } else { 5e-7 };
                assert!(
                    (f64::from(actual[5]) - expected[4]).abs() <= rough || x.is_nan() && actual[5].is_nan(),
                    "{isa:?}: {x:e}"
                );
                for (function, (actual, expected)) in actual.into_iter().zip(expected).enumerate() {
                    let bound = (4e-7 * expected.abs()).max(if expected.abs() < 1.2e-38 { 1.2e-38 } else { 0.0 });
                    let close = expected.is_finite() && (f64::from(actual) - expected).abs() <= bound;
                    let same = actual == expected as f32 || (actual.is_nan() && expected.is_nan());
                    assert!(close || same, "{isa:?}: function {function} of {x:e} is {actual:e}, not {expected:e}");
                }
            }
        }
    }
}
