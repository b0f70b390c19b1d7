//! Arrays as files hold them: in host memory, or mapped.

use std::fmt;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use half::f16;

use super::{Contents, npy};
use crate::atomic::write_atomically;
use crate::error::bail;
use crate::graph::{Buffer, with_type};
use crate::tensor::MAX_RANK;
use crate::{DType, Element, Result, Tensor};

/// Runs `$body` with `$type` standing for the [`Element`] of a `DType`.
macro_rules! with_element {
    ($dtype:expr, $type:ident => $body:expr) => {
        with_type!($dtype, $type, $body, F32 f32, F16 f16, I64 i64, I32 i32, U8 u8, Bool bool)
    };
}

/// Plain values with a shape. Unlike a [`Tensor`] it belongs to no device or graph, and can go to another thread.
/// Cloning it shares the values. Those of a large file stay in the file, and are read as they are used.
#[derive(Clone)]
pub struct Array {
    values: Values,
    shape: Vec<usize>,
}

/// Fills a slice with the elements from a row-major position on.
type Fill = dyn Fn(usize, &mut [u8]) + Send + Sync;

#[derive(Clone)]
enum Values {
    Held(Arc<Buffer>),
    Lazy(DType, Arc<Fill>),
}

impl Array {
    pub(super) fn from_buffer(values: Buffer, shape: Vec<usize>) -> Self {
        debug_assert_eq!(Some(values.len()), element_count(&shape));
        Self { values: Values::Held(Arc::new(values)), shape }
    }

    /// An array whose elements are fetched when they are used. They come in records of `len`, and `fill` is given a
    /// record's number, a position in it, and room for some of the elements from there on.
    pub(super) fn lazy(
        dtype: DType,
        shape: Vec<usize>,
        len: usize,
        fill: impl Fn(usize, usize, &mut [u8]) + Send + Sync + 'static,
    ) -> Self {
        let fill = move |mut position: usize, mut room: &mut [u8]| {
            while !room.is_empty() {
                let count = (len - position % len).min(room.len() / dtype.size());
                let (part, rest) = room.split_at_mut(count * dtype.size());
                fill(position / len, position % len, part);
                (position, room) = (position + count, rest);
            }
        };
        Self { values: Values::Lazy(dtype, Arc::new(fill)), shape }
    }

    /// The chosen rows, without copying them.
    pub(super) fn view(&self, rows: Arc<[usize]>) -> Self {
        let (whole, width) = (self.clone(), self.shape[1..].iter().product());
        Self::lazy(self.dtype(), self.shape_with_rows(rows.len()), width, move |row, start, room| {
            whole.fill(rows[row] * width + start, room);
        })
    }

    fn fill(&self, position: usize, room: &mut [u8]) {
        match &self.values {
            Values::Held(held) => room.copy_from_slice(&held.bytes()[position * held.dtype().size()..][..room.len()]),
            Values::Lazy(_, fill) => fill(position, room),
        }
    }

    /// `count` elements, copied from each of `starts`.
    fn copied(&self, starts: impl ExactSizeIterator<Item = usize>, count: usize) -> Buffer {
        let len = starts.len() * count;
        let mut values = with_element!(self.dtype(), T => Buffer::from_vec(vec![T::default(); len]));
        let parts = values.bytes_mut().chunks_mut((count * self.dtype().size()).max(1));
        starts.zip(parts).for_each(|(start, part)| self.fill(start, part));
        values
    }

    fn count(&self) -> usize {
        self.shape.iter().product()
    }

    fn whole(&self) -> Buffer {
        self.copied([0].into_iter(), self.count())
    }

    /// Takes over `values`, which are in row-major order.
    pub fn from_vec<T: Element>(values: Vec<T>, shape: &[usize]) -> Result<Self> {
        let shape_of_one_row = vec![values.len()];
        Self::from_buffer(Buffer::from_vec(values), shape_of_one_row).reshape(shape)
    }

    /// Computes a tensor and copies its values.
    pub fn from_tensor(tensor: &Tensor) -> Result<Self> {
        with_element!(tensor.dtype(), T => Self::from_vec(tensor.to_vec::<T>()?, tensor.shape()))
    }

    /// Reads a `.npy` or IDX file, either of them plain or gzipped, of at most 4 TiB and 16 dimensions.
    ///
    /// A plain file of over 16 MiB is mapped, so no process may write into it while the array is in use. Compressed
    /// data of over a quarter of the memory is unpacked into a temporary file.
    ///
    /// float64 becomes f32, and integers other than uint8 and int32 become i64.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        match Contents::open(path)? {
            Contents::Npy(array) | Contents::Idx(array) => Ok(array),
            other => bail!(Format, "{}: expected a .npy or IDX file, but this is {}", path.display(), other.kind()),
        }
    }

    /// Writes a `.npy` file. If that fails, an older file of that name is left whole.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        write_atomically(path.as_ref(), |file| npy::write(file, self))
    }

    /// The length of each axis.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The type of the elements.
    pub fn dtype(&self) -> DType {
        match &self.values {
            Values::Held(held) => held.dtype(),
            Values::Lazy(dtype, _) => *dtype,
        }
    }

    /// The elements in row-major order, each cast to `T`.
    pub fn to_vec<T: Element>(&self) -> Vec<T> {
        match &self.values {
            Values::Held(held) => held.to_vec(),
            Values::Lazy(..) => self.whole().to_vec(),
        }
    }

    /// A tensor of the same values. They are copied only if a clone of this array still needs them.
    pub fn into_tensor(self) -> Tensor {
        let values = match self.values {
            Values::Held(held) => Arc::try_unwrap(held)
                .unwrap_or_else(|shared| with_element!(shared.dtype(), T => Buffer::from_vec(shared.to_vec::<T>()))),
            Values::Lazy(..) => self.whole(),
        };
        Tensor::from_buffer(values, &self.shape)
    }

    /// The same values in another shape.
    pub fn reshape(&self, shape: &[usize]) -> Result<Self> {
        if element_count(shape) != Some(self.count()) {
            bail!(Input, "an array of shape {:?} cannot take the shape {shape:?}", self.shape);
        }
        if shape.len() > MAX_RANK {
            bail!(Input, "the shape {shape:?} has more than {MAX_RANK} dimensions");
        }
        Ok(Self { values: self.values.clone(), shape: shape.to_vec() })
    }

    /// The chosen positions along the first axis, cast to `dtype`.
    ///
    /// # Panics
    /// If the array has no axes, or a position lies beyond the first.
    #[track_caller]
    pub fn select(&self, rows: &[usize], dtype: DType) -> Self {
        let values = with_element!(dtype, T => Buffer::from_vec(self.gather::<T>(rows)));
        Self::from_buffer(values, self.shape_with_rows(rows.len()))
    }

    /// Joins arrays along the first axis. They must agree in their type and their other axes.
    pub fn concat(parts: &[Self]) -> Result<Self> {
        let Some(first) = parts.first() else { bail!(Input, "there are no arrays to join") };
        let fits = |part: &Self| part.dtype() == first.dtype() && part.shape.get(1..) == first.shape.get(1..);
        if let Some(odd) = parts.iter().find(|part| part.shape.is_empty() || !fits(part)) {
            bail!(Input, "cannot join {first:?} and {odd:?} along their first axis");
        }
        let mut values = Buffer::host(first.dtype(), parts.iter().map(Self::count).sum())?;
        let mut start = 0;
        for part in parts {
            part.fill(0, &mut values.bytes_mut()[start..][..part.byte_len()]);
            start += part.byte_len();
        }
        Ok(Self::from_buffer(values, first.shape_with_rows(parts.iter().map(|part| part.shape[0]).sum())))
    }

    pub(super) fn byte_len(&self) -> usize {
        self.count() * self.dtype().size()
    }

    /// Writes the packed elements, a piece at a time.
    pub(super) fn write_elements(&self, writer: &mut dyn Write) -> io::Result<()> {
        const PIECE: usize = 1 << 16;
        (0..self.count()).step_by(PIECE).try_for_each(|start| {
            writer.write_all(self.copied([start].into_iter(), PIECE.min(self.count() - start)).bytes())
        })
    }

    pub(super) fn shape_with_rows(&self, rows: usize) -> Vec<usize> {
        [&[rows], &self.shape[1..]].concat()
    }

    #[track_caller]
    pub(super) fn gather<T: Element>(&self, rows: &[usize]) -> Vec<T> {
        let count = *self.shape.first().expect("a scalar has no rows to select");
        assert!(rows.iter().all(|&row| row < count), "a selected row lies beyond the {count} of this array");
        let width = self.shape[1..].iter().product();
        let Values::Held(held) = &self.values else {
            let fetched = self.copied(rows.iter().map(|row| row * width), width);
            return gather(&fetched, fetched.len(), &[0]);
        };
        gather(held, width, rows)
    }
}

impl fmt::Debug for Array {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?}", self.dtype(), self.shape)
    }
}

/// Arrays are equal when they have the same type, shape and bits.
impl PartialEq for Array {
    fn eq(&self, other: &Self) -> bool {
        self.dtype() == other.dtype() && self.shape == other.shape && self.whole().bytes() == other.whole().bytes()
    }
}

fn gather<T: Element>(values: &Buffer, width: usize, rows: &[usize]) -> Vec<T> {
    with_type!(values.dtype(), S => cast_rows::<S, T>(values.bytes(), width, rows))
}

fn cast_rows<S: Element + bytemuck::Pod, T: Element>(bytes: &[u8], width: usize, rows: &[usize]) -> Vec<T> {
    let source: &[S] = bytemuck::cast_slice(bytes);
    let mut values = Vec::with_capacity(rows.len() * width);
    for row in rows {
        values.extend(source[row * width..][..width].iter().map(|x| T::from_scalar(x.to_scalar())));
    }
    values
}

/// The product of `shape`, unless the product of its non-zero lengths overflows.
pub(super) fn element_count(shape: &[usize]) -> Option<usize> {
    shape.iter().try_fold(1usize, |count, &len| count.checked_mul(len.max(1)))?;
    Some(shape.iter().product())
}
