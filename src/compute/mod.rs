//! Your own kernels and ops, and streams that run plans without blocking.
//!
//! | you have | take |
//! |---|---|
//! | a formula for each element, perhaps summed | [`Map`], which runs on either device and has a gradient |
//! | WGSL or SPIR-V | `Kernel` |
//! | a kernel or a Rust function that belongs inside a model | [`CustomOp`] |
//! | work to run while this thread does something else | [`Plan`], [`Stream`] and [`Event`] |
//!
//! Kernels and ops give lazy tensors like any other op, and become steps of whatever plan they are in.

#[cfg(feature = "vulkan")]
mod arguments;
mod event;
mod expr;
#[cfg(feature = "vulkan")]
mod interface;
#[cfg(feature = "vulkan")]
mod kernel;
mod map;
mod op;
mod plan;
#[cfg(feature = "vulkan")]
mod shader;
mod stream;

#[cfg(feature = "vulkan")]
pub use self::arguments::ScalarArgument;
pub use self::event::Event;
pub use self::expr::{Expr, ExprOperand};
#[cfg(feature = "vulkan")]
pub use self::kernel::{Kernel, KernelOptions, Launch};
pub use self::map::{Map, Reduce};
pub use self::op::{CustomOp, CustomOpBuilder};
pub use self::plan::Plan;
pub use self::stream::{Readback, Stream};
pub use crate::graph::Inputs;
