//! The geometry of convolution and pooling.

/// A window that slides over an image. Each pair is height, then width.
///
/// Output position `o` and tap `t` meet input position `o * stride + t * dilation - pad`. Whatever falls outside the
/// input, on either side, is padding, so `output` alone decides uneven padding and rounding up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Window {
    pub input: [usize; 2],
    pub output: [usize; 2],
    pub kernel: [usize; 2],
    pub stride: [usize; 2],
    pub dilation: [usize; 2],
    /// Padding before the first row and column.
    pub pad: [usize; 2],
}

impl Window {
    /// The input position along `axis` that an output position reads with a tap, unless that is padding.
    #[inline]
    pub fn source(&self, axis: usize, output: usize, tap: usize) -> Option<usize> {
        let padded = output * self.stride[axis] + tap * self.dilation[axis];
        padded.checked_sub(self.pad[axis]).filter(|&position| position < self.input[axis])
    }

    /// How far along the padded input it gets.
    pub fn reach(&self, axis: usize) -> usize {
        (self.output[axis] - 1) * self.stride[axis] + (self.kernel[axis] - 1) * self.dilation[axis] + 1
    }

    pub fn is_padded(&self) -> bool {
        (0..2).any(|axis| self.pad[axis] > 0 || self.reach(axis) > self.input[axis])
    }

    pub fn taps(&self) -> usize {
        self.kernel[0] * self.kernel[1]
    }
}
