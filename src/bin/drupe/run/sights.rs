//! What a model sees in a picture beyond its class: boxes, or a class for each pixel.

use drupe::data::{Array, BoxLayout, Detection, Detector, Image};
use drupe::internal::{Order, class_colour};
use drupe::model::Model;
use drupe::{DType, Result};
use serde_json::json;

use super::canvas::Canvas;
use super::csv::Sheet;
use super::feed::{Samples, say};
use super::lens::Shot;
use super::show::{Place, label};
use super::task::{Layout, TASK, Task, plane};
use crate::console::{self, number};
use crate::pictures::Geometry;
use crate::values::fraction;

/// An instance segmenter's boxes end in this many coefficients, for as many prototype masks.
const PROTOTYPES: usize = 32;

const COCO: &str = "person,bicycle,car,motorcycle,airplane,bus,train,truck,boat,traffic light,fire hydrant,stop sign,\
    parking meter,bench,bird,cat,dog,horse,sheep,cow,elephant,bear,zebra,giraffe,backpack,umbrella,handbag,tie,suitcase,\
    frisbee,skis,snowboard,sports ball,kite,baseball bat,baseball glove,skateboard,surfboard,tennis racket,bottle,\
    wine glass,cup,fork,knife,spoon,bowl,banana,apple,sandwich,orange,broccoli,carrot,hot dog,pizza,donut,cake,chair,\
    couch,potted plant,bed,dining table,toilet,tv,laptop,mouse,remote,keyboard,cell phone,microwave,oven,toaster,sink,\
    refrigerator,book,clock,vase,scissors,teddy bear,hair drier,toothbrush";
const VOC: &str = "background,aeroplane,bicycle,bird,boat,bottle,bus,car,cat,chair,cow,diningtable,dog,horse,motorbike,\
    person,pottedplant,sheep,sofa,train,tvmonitor";

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Detectors and segmenters")]
pub struct SightFlags {
    /// How the first output holds boxes [default: by its shape and the model's metadata].
    #[arg(long, value_name = "LAYOUT")]
    detector: Option<Layout>,
    /// Keep boxes that score more than this.
    #[arg(long, alias = "conf", default_value_t = 0.25, value_name = "SCORE", value_parser = fraction)]
    confidence: f32,
    /// Drop a box that overlaps a better one of its class by more than this.
    #[arg(long, default_value_t = 0.7, value_name = "SHARE", value_parser = fraction)]
    iou: f32,
    /// Whether the first output holds each pixel's class scores [default: if it has 2, or over 4, channels of the
    /// input's size].
    #[arg(long, value_name = "true|false", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    segment: Option<bool>,
}

impl SightFlags {
    pub fn task(&self, model: &Model) -> Task {
        Task::of(model, self.detector, self.segment)
    }
}

/// Turns outputs into boxes or masks, and reports them.
pub struct Sights<'a> {
    pub flags: &'a SightFlags,
    pub task: Task,
    pub model: &'a Model,
    pub labels: Vec<String>,
    pub canvas: Option<Canvas>,
    pub json: bool,
}

impl Sights<'_> {
    pub fn take(
        &mut self,
        samples: &Samples,
        place: &Place,
        outputs: &[Array],
        mut sheet: Option<&mut Sheet>,
    ) -> Result<()> {
        let rows = outputs[0].shape().first().copied().unwrap_or(0);
        if rows == 0 || rows > samples.shots.len() - place.first_row {
            refuse!("the model's output of shape {:?} has no row for each picture", outputs[0].shape());
        }
        for (row, shot) in samples.shots[place.first_row..][..rows].iter().enumerate() {
            let output = if rows == 1 { outputs[0].clone() } else { outputs[0].select(&[row], DType::F32) };
            let geometry = Geometry::of(&self.model.inputs()[0]);
            let size = geometry.map_or([1; 2], |geometry| plane(samples.inputs[0].array.shape(), geometry));
            if self.task == Task::Boxes {
                let found = self.detector(outputs, size)?.detect(&output, &shot.placement)?;
                self.boxes(place, row, shot, &found, sheet.as_deref_mut())?;
            } else {
                self.mask(place, row, shot, (&output, size), sheet.as_deref_mut())?;
            }
        }
        Ok(())
    }

    /// Checks the names against the number of classes, or takes those of the data set that has so many.
    fn name_classes(&mut self, count: usize, (set, names): (&str, &str)) -> Result<()> {
        if self.labels.is_empty() && names.split(',').count() == count {
            say(format!("note: the model names no classes; assuming the {count} of {set} (--labels gives others)"));
            self.labels = names.split(',').map(str::to_owned).collect();
        } else if !self.labels.is_empty() && self.labels.len() != count {
            refuse!("there are names for {} classes, but the model has {count}", self.labels.len());
        }
        Ok(())
    }

    fn detector(&mut self, outputs: &[Array], size: [usize; 2]) -> Result<Detector> {
        let &[_, rows, columns] = outputs[0].shape() else {
            refuse!("the model's first output has shape {:?}, but a detector's has three axes", outputs[0].shape());
        };
        let layout = match (self.flags.detector, BoxLayout::recognise(outputs[0].shape(), size)) {
            (Some(Layout::V8), _) => BoxLayout::V8,
            (Some(Layout::V5), _) => BoxLayout::V5,
            (Some(Layout::EndToEnd), _) => BoxLayout::EndToEnd,
            (_, Some(layout)) => layout,
            _ if rows < columns && columns != 6 => BoxLayout::V8,
            _ if rows <= 1000 => BoxLayout::EndToEnd,
            _ => BoxLayout::V5,
        };
        let masks = matches!(outputs, [_, second] if matches!(second.shape(), [_, PROTOTYPES, _, _]));
        let (pose, extra) = (self.model.metadata().text(TASK) == Some("pose"), usize::from(masks) * PROTOTYPES);
        let classes = match layout {
            _ if pose => self.labels.len().max(1),
            BoxLayout::V8 => rows.saturating_sub(4 + extra),
            BoxLayout::V5 => columns.saturating_sub(5 + extra),
            // Its shape does not tell.
            _ if self.labels.is_empty() => 80,
            _ => self.labels.len(),
        };
        if masks || pose {
            say("note: only the boxes are reported; -o FILE.npz saves the masks or keypoints too".into());
        }
        self.name_classes(classes, ("COCO", COCO))?;
        Ok(Detector::new(layout).classes(classes).confidence(self.flags.confidence).iou(self.flags.iou))
    }

    fn boxes(
        &mut self,
        place: &Place,
        row: usize,
        shot: &Shot,
        found: &[Detection],
        sheet: Option<&mut Sheet>,
    ) -> Result<()> {
        let name = |found: &Detection| label(&self.labels, found.class);
        if let (Some(canvas), Some(mut image)) = (&mut self.canvas, shot.image.clone()) {
            found.iter().rev().for_each(|found| image.draw(found, &name(found)));
            canvas.save(shot, &image, false)?;
        }
        if let Some(sheet) = sheet {
            let cells = |found: &Detection| {
                let numbers = [found.confidence].into_iter().chain(found.corners).map(|value| value.to_string());
                [name(found)].into_iter().chain(numbers).collect()
            };
            let names = ["label", "confidence", "left", "top", "right", "bottom"];
            return sheet.add_findings(place, row, &names, found.iter().map(cells));
        }
        let objects = found.iter().map(|found| {
            let (class, confidence) = (found.class, number(found.confidence));
            json!({"class": class, "label": self.labels.get(class), "confidence": confidence, "box": found.corners.map(number)})
        });
        let words = found.iter().map(|found| {
            let (percent, [left, top, right, bottom]) = (100.0 * found.confidence, found.corners);
            let (name, corners) = (name(found), format!("[{left:.0}, {top:.0}, {right:.0}, {bottom:.0}]"));
            match shot.frame {
                Some(_) => format!("  {name} ({percent:.1}%) {corners}"),
                None => format!("\n{percent:6.1}%  {name}  {corners}"),
            }
        });
        let words = if found.is_empty() { "  nothing found".into() } else { words.collect::<String>() };
        console::report(
            self.json,
            place.object(row, "boxes", objects.collect()),
            format!("{}:{words}", place.name(row)),
        )
    }

    /// The share of each class among the pixels that the model saw.
    fn mask(
        &mut self,
        place: &Place,
        row: usize,
        shot: &Shot,
        (output, size): (&Array, [usize; 2]),
        sheet: Option<&mut Sheet>,
    ) -> Result<()> {
        let &[_, channels @ (1..), height @ (1..), width @ (1..)] = output.shape() else {
            refuse!("the model's first output has shape {:?}, not [batch, classes, height, width]", output.shape());
        };
        self.name_classes(channels.max(2), ("Pascal VOC", VOC))?;
        let (scores, area) = (output.to_vec::<f32>(), height * width);
        // One channel is a logit or a probability, against a background at even odds.
        let even = if scores.iter().all(|score| (0.0..=1.0).contains(score)) { 0.5 } else { 0.0 };
        let mut best = vec![(if channels == 1 { even } else { f32::NEG_INFINITY }, 0); area];
        for (class, plane) in (usize::from(channels == 1)..).zip(scores.chunks_exact(area)) {
            for (best, &score) in best.iter_mut().zip(plane) {
                *best = if score > best.0 { (score, class) } else { *best };
            }
        }
        let [tall, wide] = shot.placement.picture_size();
        let cell = |at: usize, axis: usize, len: usize| {
            let share = shot.placement.to_input([at as f32 + 0.5; 2])[1 - axis] / size[axis] as f32;
            (0.0..1.0).contains(&share).then(|| ((share * len as f32) as usize).min(len - 1))
        };
        let columns: Vec<_> = (0..wide).map(|x| cell(x, 1, width)).collect();
        let (mut counts, mut rgb) = (vec![0usize; channels.max(2)], Vec::new());
        for line in (0..tall).map(|y| cell(y, 0, height)) {
            for column in &columns {
                let class = line.zip(*column).map(|(line, column)| best[line * width + column].1);
                class.into_iter().for_each(|class| counts[class] += 1);
                if self.canvas.is_some() {
                    rgb.extend(class.filter(|&class| class > 0).map_or([0; 3], class_colour));
                }
            }
        }
        if let Some(canvas) = &mut self.canvas {
            canvas.save(shot, &Image::from_rgb(tall, wide, rgb)?, true)?;
        }
        let total = counts.iter().sum::<usize>() as f32;
        let mut shares: Vec<_> = counts.iter().map(|&count| count as f32 / total).enumerate().collect();
        shares.retain(|&(_, share)| share > 0.0);
        shares.order_by(|a, b| b.1.total_cmp(&a.1));
        if let Some(sheet) = sheet {
            let cells = shares.iter().map(|&(class, share)| vec![label(&self.labels, class), share.to_string()]);
            return sheet.add_findings(place, row, &["label", "share"], cells);
        }
        let objects = shares.iter().map(|&(class, share)| {
            let colour = if class == 0 { [0; 3] } else { class_colour(class) };
            json!({"class": class, "label": self.labels.get(class), "share": number(share), "colour": colour})
        });
        let words =
            shares.iter().map(|&(class, share)| format!("  {} ({:.1}%)", label(&self.labels, class), 100.0 * share));
        let text = format!("{}:{}", place.name(row), words.collect::<String>());
        console::report(self.json, place.object(row, "segments", objects.collect()), text)
    }
}
