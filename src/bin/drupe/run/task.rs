//! Whether a model finds boxes, gives each pixel a class, or does something else.

use clap::ValueEnum;
use drupe::data::BoxLayout;
use drupe::model::Model;

use crate::pictures::Geometry;

/// The key of a model's metadata under which Ultralytics names its kind.
pub const TASK: &str = "task";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Layout {
    /// YOLOv8 and YOLO11: 4 + classes rows of anchors.
    V8,
    /// YOLOv5: a row of 5 + classes for each anchor.
    V5,
    /// A row of corners, score and class for each box.
    EndToEnd,
    /// It is no detector: print the values.
    None,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Task {
    Boxes,
    Mask,
    Other,
}

impl Task {
    /// What the model is for, by the two flags if they are given and else by its shapes.
    pub fn of(model: &Model, detector: Option<Layout>, segment: Option<bool>) -> Self {
        let ([input], [output, ..]) = (model.inputs(), model.outputs()) else { return Task::Other };
        let Some(geometry) = Geometry::of(input) else { return Task::Other };
        let size = plane(&input.example_shape(), geometry);
        let named = model.metadata().text(TASK);
        match (detector, segment, &output.example_shape()[..]) {
            (Some(Layout::V8 | Layout::V5 | Layout::EndToEnd), ..) => Task::Boxes,
            (_, Some(true), _) => Task::Mask,
            (None, _, [_, _, _]) if matches!(named, Some("detect" | "segment" | "pose")) => Task::Boxes,
            (None, _, shape) if named.is_none() && BoxLayout::recognise(shape, size).is_some() => Task::Boxes,
            (_, None, [_, _, _, _]) if named == Some("segment") => Task::Mask,
            (_, None, &[_, 2 | (5..), height, width]) if named.is_none() && [height, width] == size => Task::Mask,
            _ => Task::Other,
        }
    }
}

/// The height and width in the shape of an input.
pub fn plane(shape: &[usize], geometry: Geometry) -> [usize; 2] {
    if geometry.channels_last { [shape[1], shape[2]] } else { [shape[2], shape[3]] }
}
