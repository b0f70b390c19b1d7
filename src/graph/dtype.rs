//! Element types.

use std::fmt;

use half::f16;

use super::Scalar;

/// The type of a tensor's elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DType {
    /// True or false.
    Bool,
    /// 8-bit unsigned integer.
    U8,
    /// 32-bit signed integer.
    I32,
    /// 64-bit signed integer. The GPU holds it in 32 bits, and refuses a value that does not fit.
    I64,
    /// 16-bit floating point. It is a storage type: arithmetic on it is done in f32.
    F16,
    /// 32-bit floating point.
    F32,
}

impl DType {
    /// Bytes in one element.
    pub fn size(self) -> usize {
        match self {
            Self::Bool | Self::U8 => 1,
            Self::F16 => 2,
            Self::I32 | Self::F32 => 4,
            Self::I64 => 8,
        }
    }

    /// Whether this is f32 or f16.
    pub fn is_float(self) -> bool {
        matches!(self, Self::F32 | Self::F16)
    }

    /// The type in which two operands meet, as in PyTorch. It relies on the order of the variants.
    pub(crate) fn promote(self, other: Self) -> Self {
        if self as u8 >= other as u8 { self } else { other }
    }
}

impl fmt::Display for DType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// The least exact arithmetic that inference may use. A model takes and returns f32 in each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Precision {
    /// As PyTorch computes.
    #[default]
    F32,
    /// Weights and activations are held in 16 bits, and a Pi 5 multiplies in them. Norms, softmax and long sums stay
    /// in f32.
    F16,
    /// Convolutions and linear layers whose inputs have been calibrated multiply in 8 bits. The rest is as in `F16`.
    Int8,
}

impl Precision {
    /// The inverse of its `Display`.
    pub(crate) fn named(name: &str) -> Option<Self> {
        [Self::F32, Self::F16, Self::Int8].into_iter().find(|precision| precision.to_string() == name)
    }
}

impl fmt::Display for Precision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// A Rust type that a tensor can hold: `f32`, `f16`, `i64`, `i32`, `u8` or `bool`.
pub trait Element: Copy + Send + Sync + 'static + Convert {
    /// The matching element type.
    const DTYPE: DType;
}

/// Seals [`Element`], whose implementers must have exactly the layout that their `DTYPE` names.
pub trait Convert: bytemuck::NoUninit {
    fn to_scalar(self) -> Scalar;
    fn from_scalar(value: Scalar) -> Self;
}

macro_rules! element {
    ($type:ty, $dtype:ident, $to:expr, $from:expr) => {
        impl Element for $type {
            const DTYPE: DType = DType::$dtype;
        }
        impl Convert for $type {
            #[inline]
            fn to_scalar(self) -> Scalar {
                $to(self)
            }
            #[inline]
            fn from_scalar(value: Scalar) -> Self {
                $from(value)
            }
        }
    };
}

element!(f32, F32, Scalar::Float, Scalar::float);
element!(f16, F16, |x: f16| Scalar::Float(x.to_f32()), |x: Scalar| f16::from_f32(x.float()));
element!(i64, I64, Scalar::Int, Scalar::int);
element!(i32, I32, |x: i32| Scalar::Int(x.into()), |x: Scalar| x.int() as i32);
element!(u8, U8, |x: u8| Scalar::Int(x.into()), |x: Scalar| x.int() as u8);
element!(bool, Bool, |x: bool| Scalar::Int(x.into()), Scalar::is_true);
