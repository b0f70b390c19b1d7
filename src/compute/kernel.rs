//! GPU kernels that users write.

use std::fmt;
use std::sync::Arc;

use super::arguments::{Arguments, ScalarArgument};
use super::interface::Interface;
use super::op::no_backward;
use super::shader::{self, Source};
use crate::backend::GpuLimits;
use crate::board::Board;
use crate::graph::{Routine, UserShader};
use crate::{DType, Result, Tensor};

/// A compute shader of your own. Making one needs no GPU. Clones share it.
///
/// Its arguments follow from its declarations, each kind in the order of the bindings:
/// - a storage buffer that it only reads is an [input](Launch::input), and any other an [output](Launch::output).
///   Tensors are row-major. Floats are `f32`, and every integer type is an `i32` or a `u32`;
/// - each number in a uniform or in push constants is a [scalar](Launch::scalar).
///
/// An index out of bounds reads zero and writes nothing, so a kernel need not test for the end of its arrays. One that
/// indexes an array of atomics must: there, every index that is out of bounds is taken as the last.
///
/// ```no_run
/// use drupe::compute::Kernel;
/// use drupe::{DType, Tensor};
///
/// let scale = Kernel::wgsl(
///     "@group(0) @binding(0) var<storage, read> x: array<f32>;
///      @group(0) @binding(1) var<storage, read_write> y: array<f32>;
///      @group(0) @binding(2) var<uniform> factor: f32;
///
///      @compute @workgroup_size(64)
///      fn scale(@builtin(global_invocation_id) id: vec3u) {
///          y[id.x] = factor * x[id.x];
///      }",
/// )?;
/// let x = Tensor::ones(&[1000]);
/// let y = scale.launch().input(&x).scalar(2.5).output(x.shape(), DType::F32).run()?;
/// assert_eq!(y[0].sum(..).item()?, 2500.0);
/// # Ok::<(), drupe::Error>(())
/// ```
#[derive(Clone)]
pub struct Kernel {
    routine: Arc<Routine>,
    pub(super) shader: Arc<UserShader>,
    pub(super) interface: Arc<Interface>,
}

/// How a [`Kernel`] is compiled.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct KernelOptions {
    entry: Option<String>,
    unchecked: bool,
}

impl KernelOptions {
    /// The only entry point, with all checks.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes this entry point among several. Its arguments are then only the declarations that it uses.
    pub fn entry(self, name: &str) -> Self {
        Self { entry: Some(name.to_owned()), ..self }
    }

    /// Leaves out the checks of indices, integer divisors and endless loops.
    ///
    /// # Safety
    /// With whatever it is given, the kernel must keep within its arrays and end. Beyond them lie other tensors, and
    /// under a software driver the whole process.
    pub unsafe fn unchecked(self) -> Self {
        Self { unchecked: true, ..self }
    }
}

impl Kernel {
    /// Compiles WGSL of up to 256 KiB. An error gives the line, and shows it.
    pub fn wgsl(source: &str) -> Result<Self> {
        Self::wgsl_with(source, &KernelOptions::new())
    }

    /// [`wgsl`](Self::wgsl) with options.
    pub fn wgsl_with(source: &str, options: &KernelOptions) -> Result<Self> {
        Self::compile(Source::Wgsl(source), options)
    }

    /// Loads the bytes of a `.spv` file, such as `glslc` writes. It is validated and bounds-checked as WGSL is.
    pub fn spirv(bytes: &[u8]) -> Result<Self> {
        Self::spirv_with(bytes, &KernelOptions::new())
    }

    /// [`spirv`](Self::spirv) with options.
    pub fn spirv_with(bytes: &[u8], options: &KernelOptions) -> Result<Self> {
        Self::compile(Source::Spirv(bytes), options)
    }

    fn compile(source: Source, options: &KernelOptions) -> Result<Self> {
        let (shader, interface) = shader::compile(source, options.entry.as_deref(), !options.unchecked)?;
        let (shader, mut routine) = (Arc::new(shader), Routine::new(&interface.entry, no_backward(&interface.entry)));
        routine.shader = Some(shader.clone());
        Ok(Self { routine: routine.into(), shader, interface: interface.into() })
    }

    /// The name of its entry point.
    pub fn name(&self) -> &str {
        &self.routine.name
    }

    /// Its WGSL, unless it came as SPIR-V.
    pub fn source(&self) -> Option<&str> {
        self.shader.text.split_once('\n').map(|(_, source)| source).filter(|source| !source.is_empty())
    }

    /// The SPIR-V that the driver is given, with the checks, for `spirv-dis` to print. Its bindings are renumbered.
    pub fn compiled(&self) -> &[u32] {
        &self.shader.spirv
    }

    /// Checks its workgroup, buffers, shared memory and subgroup operations against the board `pi5`, `pi4` or
    /// `generic`. No GPU is needed.
    pub fn check(&self, board: &str) -> Result<()> {
        let checked = GpuLimits::of(&Board::named(board)?.gpu).check(&self.shader);
        checked.map_err(|error| error.within(format_args!("the kernel `{}` does not suit {board}", self.name())))
    }

    /// Starts on the arguments of one run.
    pub fn launch(&self) -> Launch<'_> {
        Launch { kernel: self, arguments: Arguments::default(), mistake: Ok(()) }
    }
}

/// It prints the arguments that it takes.
impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Interface { inputs, scalars, outputs, .. } = &*self.interface;
        f.debug_struct(self.name())
            .field("inputs", &Vec::from_iter(inputs.iter().map(|input| &input.name)))
            .field("scalars", &Vec::from_iter(scalars.iter().map(|scalar| &scalar.name)))
            .field("outputs", &Vec::from_iter(outputs.iter().map(|output| &output.name)))
            .field("workgroup", &self.shader.workgroup)
            .finish()
    }
}

/// The arguments of one run of a [`Kernel`].
#[must_use]
pub struct Launch<'a> {
    kernel: &'a Kernel,
    arguments: Arguments,
    mistake: Result<()>,
}

impl Launch<'_> {
    /// The next buffer that it reads.
    pub fn input(mut self, tensor: &Tensor) -> Self {
        self.arguments.inputs.push(tensor.clone());
        self
    }

    /// The next scalar. Inside a compiled body a plain number is fixed at the trace, and a tensor is read at each run.
    pub fn scalar(mut self, value: impl ScalarArgument) -> Self {
        self.arguments.scalars.push(value.given());
        self
    }

    /// The next scalar, in whichever type the kernel declares, if it is a whole number.
    #[cfg(feature = "capi")]
    pub(crate) fn number(self, value: f64) -> Self {
        let declared = self.kernel.interface.scalars.get(self.arguments.scalars.len());
        let is_integer = declared.is_some_and(|number| number.kind != naga::ScalarKind::Float) && value.fract() == 0.0;
        if is_integer { self.scalar(value as i64) } else { self.scalar(value) }
    }

    /// The next buffer that it writes, which starts as zeros.
    pub fn output(mut self, shape: &[usize], dtype: DType) -> Self {
        match crate::tensor::checked(|| Tensor::zeros(shape)) {
            Ok(zeros) => self.arguments.outputs.push(zeros.to_dtype(dtype)),
            Err(error) => self.mistake = Err(error),
        }
        self
    }

    /// The next buffer that it writes, which starts as a copy of `tensor`.
    pub fn output_from(mut self, tensor: &Tensor) -> Self {
        self.arguments.outputs.push(tensor.clone());
        self
    }

    /// The invocations along x, y and z, which are rounded up to whole workgroups.
    ///
    /// Without it there is one for each element of the first output's array. If the workgroup has several axes, x goes
    /// along that tensor's last axis, and y along the one before.
    pub fn grid(mut self, invocations: &[usize]) -> Self {
        self.arguments.grid = Some(invocations.to_vec());
        self
    }

    /// The outputs, as lazy tensors on the GPU that an argument is on, or else on [`Device::gpu`](crate::Device::gpu).
    /// They have no gradient; a [`CustomOp`](super::CustomOp) can give them one.
    ///
    /// # Errors
    /// If the arguments are not those that the kernel declares, or it is beyond the device's limits.
    pub fn run(self) -> Result<Vec<Tensor>> {
        self.mistake?;
        self.arguments.call(&self.kernel.routine, &self.kernel.interface)
    }
}
