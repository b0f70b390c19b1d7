//! From a camera's frame to a model's input.

use super::boundary::{Made, Status, Text, making, needed};
use super::model::{self, with};
use super::tensor::Given;
use crate::data::{Image, Preprocess, Scaling};
use crate::error::bail;
use crate::model::Model;
use crate::model::keys::{PREPROCESS, SCALING};
use crate::{DType, Result, Tensor};

#[unsafe(no_mangle)]
extern "C" fn drupe_model_prepare(
    model: Option<&model::Handle>,
    picture: Given,
    bgr: i32,
    recipe: Text,
    input: Made<Tensor>,
) -> Status {
    making(input, || {
        let (image, recipe) = (image_of(needed(picture, "picture")?, bgr != 0)?, recipe.optional("recipe")?);
        let (preprocess, dtype) = with(model, |state| {
            let preprocess = preprocess(&state.model, recipe)?;
            recipe.iter().for_each(|recipe| state.model.metadata_mut().set_text(PREPROCESS, *recipe));
            Ok((preprocess, state.model.inputs()[0].dtype()))
        })?;
        if dtype.is_float() {
            return Ok(preprocess.apply(&image)?.into_tensor());
        }
        Ok(preprocess.scaling(Scaling::new(1.0)).apply(&image)?.into_tensor().round().to_dtype(dtype))
    })
}

fn image_of(picture: &Tensor, bgr: bool) -> Result<Image> {
    let (DType::U8, &[height, width, depth @ (3 | 4)]) = (picture.dtype(), picture.shape()) else {
        bail!(Input, "a picture is u8 [height, width, 3 or 4], not {} {:?}", picture.dtype(), picture.shape());
    };
    let (bytes, [red, blue]) = (picture.to_vec::<u8>()?, if bgr { [2, 0] } else { [0, 2] });
    let pixels: Vec<[u8; 3]> = bytes.chunks_exact(depth).map(|pixel| [pixel[red], pixel[1], pixel[blue]]).collect();
    Image::from_rgb(height, width, pixels.into_flattened())
}

fn preprocess(model: &Model, asked: Option<&str>) -> Result<Preprocess> {
    let dims = if let [port] = model.inputs() { port.dims() } else { Vec::new() };
    let [_, channels @ (Some(1 | 3) | None), height, width] = dims[..] else {
        bail!(Input, "a picture needs a model whose one input is [batch, 1 or 3, height, width]");
    };
    let preprocess = match asked.or(model.metadata().text(PREPROCESS)) {
        Some(spelt) => spelt.parse()?,
        None => {
            let stored = model.metadata().text(SCALING).map(str::parse).transpose()?;
            Preprocess::new(224, 224).scaling(stored.map_or_else(Scaling::pixels, Scaling::for_bytes))
        }
    };
    let own = preprocess.size();
    let sized = preprocess.with_size(height.unwrap_or(own[0]), width.unwrap_or(own[1]));
    Ok(if channels == Some(1) { sized.grey(true) } else { sized })
}
