//! What is particular to the GPU: its split sums, batches, pools and limits, and its own scalar functions.

use std::sync::Arc;

use super::{assert_close, check_on, gpu, sample};
use crate::DType::{F16, F32, I64};
use crate::backend::vulkan::{Gpu, Pick};
use crate::backend::{Backend, Phase};
use crate::board::Board;
use crate::cache::Shelf;
use crate::graph::{Binary, Scalar, Unary};
use crate::optim::{Adam, Optimizer};
use crate::tensor::{ConvOptions, Replay};
use crate::{Device, ErrorKind, Tensor};

/// A GPU of its own, on the Pi's profile as `change` leaves it. It has no cache, through which one test's tuning
/// would change another's kernels.
pub fn open(change: impl FnOnce(&mut Board)) -> Option<(Gpu, Board)> {
    let mut board = Board::named("pi5").unwrap();
    change(&mut board);
    gpu().map(|_| (Gpu::open_with(&board, Pick::Listed(0), &Shelf::default()).unwrap(), board))
}

pub fn device((gpu, board): (Gpu, Board)) -> Device {
    Device::with_backend(Arc::new(gpu), board)
}

/// With one QPU to fill, small shapes get the tiles that large ones get on a Pi. Its pools hold 64 KiB each, a launch
/// has at most five workgroups, and there is no ballot.
pub fn cramped() -> Option<Device> {
    let (gpu, board) =
        open(|board| (board.gpu.lanes, board.gpu.max_groups, board.gpu.max_buffer_bytes) = (16, 5, 128 << 10))?;
    Some(device((gpu.without_ballot(), board)))
}

/// Checks on the GPU alone, and makes sure that it did the work.
pub fn check(device: Option<Device>, name: &str, shapes: &[&[usize]], function: impl Fn(&[Tensor]) -> Tensor) {
    check_on(device.as_slice(), name, shapes, function);
    assert!(device.is_none_or(|device| device.fallbacks().is_empty()), "{name} fell back to the CPU");
}

#[test]
fn sums_longer_than_an_invocation_may_run() {
    let conv = ConvOptions::new();
    check(gpu(), "matmul", &[&[2, 70_001], &[70_001, 1], &[1]], |x| (x[0].matmul(&x[1]) + &x[2]).abs());
    check(gpu(), "channels", &[&[1, 1030, 2, 2], &[5, 1030, 3, 3]], |x| x[0].conv2d(&x[1], None, conv.padding(1)));
    check(gpu(), "one long row", &[&[1, 1, 70_001], &[2, 1, 2]], |x| x[0].conv1d(&x[1], None, conv));
    check(gpu(), "columns", &[&[20_001, 4]], |x| x[0].max(0) + x[0].abs().mean(0) + x[0].gt(0).sum(0) * 1e-4);
}

#[test]
fn lines_longer_than_an_invocation_may_run() {
    let digits = |x: &Tensor| (x.abs() * 9.0).to_dtype(I64);
    check(gpu(), "scatter", &[&[10], &[70_001]], |x| digits(&x[0]).scatter_add(0, &digits(&x[1]), &digits(&x[1])));
    let Some(gpu) = gpu() else { return };
    // The reference takes quadratic time for these.
    let results = |device: &Device| {
        let values = (sample(&[2, 35_001], 0).to(device) * 100.0).floor();
        [values.cumsum(1), values.argsort(1, true)].map(|result| result.to_vec::<i64>().unwrap())
    };
    assert!(results(&gpu) == results(&Device::cpu()));
}

#[test]
fn adaptive_pools_whose_lengths_multiply_beyond_32_bits() {
    let Some(gpu) = gpu() else { return };
    for len in [480_000, 480_001] {
        let pooled = |device: &Device| {
            let x = sample(&[1, 1, len], 0).to(device);
            (x.adaptive_avg_pool1d(5000) + x.adaptive_max_pool1d(5000)).to_vec::<f32>().unwrap()
        };
        assert_close(&pooled(&gpu), &pooled(&Device::cpu()), 2e-5, "adaptive pools");
    }
}

#[test]
fn a_loop_reaches_more_buffers_than_it_can_bind_in_several_pools() {
    let shapes: [&[usize]; 11] = [&[7, 400]; 11];
    check(cramped(), "pools", &shapes, |x| x[1..].iter().fold(x[0].detach(), |sum, term| sum * term.detach() + 0.5));
}

/// The parameters after two steps of Adam, and the dispatches in a step.
fn adam_steps(device: &Device, parameters: usize) -> (Vec<f32>, usize) {
    let parameter = |at: usize| sample(&[1 + at * 37 % 1500], at as u32).to(device).into_parameter();
    let parameters: Vec<Tensor> = (0..parameters).map(parameter).collect();
    let (adam, mut replay) = (Adam::new(parameters.clone()), Replay::default());
    for _ in 0..2 {
        let body = |_: &[Tensor]| {
            parameters.iter().for_each(|parameter| parameter.backward_with(&parameter.detach()));
            adam.step();
            adam.zero_grad();
            Ok(Vec::new())
        };
        replay.run(&[], body).unwrap();
    }
    let values = parameters.iter().flat_map(|parameter| parameter.to_vec::<f32>().unwrap()).collect();
    (values, replay.latest().map_or(0, |plan| plan.steps(Phase::Run).len()))
}

#[test]
fn an_optimizer_updates_all_its_parameters_in_one_dispatch() {
    let (Some(roomy), Some(cramped)) = (gpu(), cramped()) else { return };
    let expected = adam_steps(&Device::cpu(), 161).0;
    let (actual, dispatches) = adam_steps(&roomy, 161);
    assert_close(&actual, &expected, 1e-6, "in one pool");
    // The other one counts the step, and works out the bias corrections.
    assert_eq!(dispatches, 2);
    assert_close(&adam_steps(&cramped, 161).0, &expected, 1e-6, "in more pools than a launch can bind");
}

#[test]
fn a_tensor_beyond_one_buffer_is_refused() {
    let Some((gpu, _)) = open(|board| board.gpu.max_buffer_bytes = 1 << 20) else { return };
    let error = gpu.allocate(F32, 1 << 18).err().unwrap();
    assert_eq!(error.kind(), ErrorKind::Unsupported, "{error}");
    assert!(gpu.allocate(F16, 1 << 18).is_ok());
}

#[test]
fn freed_memory_is_used_again() {
    let Some((gpu, _)) = open(|_| ()) else { return };
    let cycle = || drop([1, 1000, 3 << 20].map(|len| gpu.allocate(F32, len).unwrap()));
    cycle();
    let before = gpu.allocations();
    (0..100).for_each(|_| cycle());
    assert_eq!(gpu.allocations(), before);
}

#[test]
fn threads_share_a_device() {
    let Some(gpu) = gpu() else { return };
    std::thread::scope(|scope| {
        for thread in 1..4 {
            let gpu = &gpu;
            scope.spawn(move || {
                for round in 0..20 {
                    let x = Tensor::from_vec(vec![(thread * round) as f32; 500], &[500]).to(gpu);
                    assert_eq!(x.sum(..).item().unwrap(), (500 * thread * round) as f32);
                }
            });
        }
    });
}

/// Special values, and both signs of numbers from 1e-9 to 1e30.
fn awkward() -> Vec<f32> {
    let special = [0.0, 0.5, 1.0, 1.000_01, 0.999_99, 2.0, 3.0, 17.0, 88.5, 65_520.0, f32::INFINITY, f32::NAN];
    let sweep = (-60..20).map(|step| 1.41f32.powi(step)).chain((1..10).map(|step| 2345.0f32.powi(step)));
    special.into_iter().chain(sweep).flat_map(|x| [x, -x]).collect()
}

/// Each result is judged by its own size, or by `floor` if that is larger.
fn assert_each_close(name: &str, actual: &Tensor, cases: &[(String, f32)], relative: f32, floor: f32) {
    for (actual, (operands, expected)) in actual.to_vec::<f32>().unwrap().into_iter().zip(cases) {
        let close = expected.is_finite() && (actual - expected).abs() <= relative * expected.abs().max(floor);
        let same = actual == *expected || actual.is_nan() && expected.is_nan();
        assert!(close || same, "{name}({operands}) is {actual:e}, not {expected:e}");
    }
}

#[test]
fn scalar_functions_are_accurate_everywhere() {
    let Some(gpu) = gpu() else { return };
    let values = awkward();
    let x = Tensor::from_slice(&values, &[values.len()]).to(&gpu);
    // Vulkan may flush subnormal results to zero. A sine near a zero is only as good as the angle.
    for (op, actual, floor) in [
        (Unary::Exp, x.exp(), 1e-31),
        (Unary::Log, x.log(), 0.0),
        (Unary::Sqrt, x.sqrt(), 0.0),
        (Unary::Sin, x.sin(), 0.01),
        (Unary::Cos, x.cos(), 0.01),
        (Unary::Tanh, x.tanh(), 0.0),
        (Unary::Sigmoid, x.sigmoid(), 1e-31),
        (Unary::Erf, x.erf(), 0.0),
    ] {
        let cases: Vec<_> = values.iter().map(|&x| (x.to_string(), op.apply(Scalar::Float(x)).float())).collect();
        assert_each_close(&format!("{op:?}"), &actual, &cases, 1e-6, floor);
    }
    let rounded: Vec<_> = values.iter().map(|&x| (x.to_string(), Scalar::Float(x).cast(F16).float())).collect();
    assert_each_close("f16", &x.to_dtype(F16), &rounded, 0.0, 0.0);

    let special = &values[..24];
    let power = |a: f32, b: f32| (format!("{a}, {b}"), Binary::Pow.apply(Scalar::Float(a), Scalar::Float(b)).float());
    let powers: Vec<_> = values.iter().flat_map(|&a| special.iter().map(move |&b| power(a, b))).collect();
    assert_each_close("pow", &x.unsqueeze(1).pow(x.narrow(0, 0, special.len())), &powers, 2e-5, 1e-32);
}
