//! Resizing. The `vec` overloads give a size or factors, and the others a size together with the factors.

use super::value::Value;
use crate::Tensor;
use crate::tensor::{InterpolateOptions, Interpolation, ensure};

/// The longest axis that is resized, before or after, since its table is built on the host.
pub const MAX_LEN: usize = 1 << 22;

macro_rules! resize_rows {
    ($($($name:literal)|+ => $mode:ident, $antialias:literal;)+) => {
        ops! {$(
            $($name)|+ (
                input: Tensor, output_size: Option<Vec<usize>>, align_corners: bool = false,
                scale_factors: Option<Vec<f64>>
            ) => {
                let target = target(&input, output_size, scale_factors.unwrap_or_default());
                input.interpolate(target.mode(Interpolation::$mode).align_corners(align_corners).antialias($antialias))
            };
            $($name)|+ (
                this: Tensor, output_size: Vec<usize>, align_corners: bool = false, scales: Value, scales_d: Value,
                scales_h: Value, scales_w: Value
            ) => {
                let given = [scales, scales_d, scales_h, scales_w];
                let factors = given.iter().filter_map(super::value::FromValue::from_value).collect();
                let target = target(&this, Some(output_size), factors);
                this.interpolate(target.mode(Interpolation::$mode).align_corners(align_corners).antialias($antialias))
            };
        )+}
    };
}

resize_rows! {
    "upsample_nearest1d" | "upsample_nearest2d" | "upsample_nearest3d" => Nearest, false;
    "_upsample_nearest_exact1d" | "_upsample_nearest_exact2d" | "_upsample_nearest_exact3d" => NearestExact, false;
    "upsample_linear1d" | "upsample_bilinear2d" | "upsample_trilinear3d" => Linear, false;
    "_upsample_bilinear2d_aa" => Linear, true;
    "upsample_bicubic2d" => Cubic, false;
    "_upsample_bicubic2d_aa" => Cubic, true;
}

fn target(x: &Tensor, size: Option<Vec<usize>>, factors: Vec<f64>) -> InterpolateOptions {
    let lens = x.shape().get(2..).unwrap_or_default();
    let scaled: Vec<usize> = lens.iter().zip(&factors).map(|(&len, by)| (len as f64 * by) as usize).collect();
    let size = size.unwrap_or_else(|| scaled.clone());
    ensure!(size.len() == lens.len(), "a size of {size:?} does not fit the shape {:?}", x.shape());
    ensure!(lens.iter().chain(&size).all(|&len| len <= MAX_LEN), "it resizes axes of at most {MAX_LEN} entries");
    if factors.is_empty() {
        return InterpolateOptions::size(&size);
    }
    ensure!(scaled == size, "the factors {factors:?} do not lead from {lens:?} to {size:?}");
    InterpolateOptions::scale(&factors)
}
