//! A mistake in the use of an op panics at the caller's line, and names the op and the shapes.

use std::cell::RefCell;
use std::panic;

use drupe::prelude::*;
use drupe::tensor::ConvOptions;

use super::harness::devices;

thread_local! {
    /// While it is `Some`, this thread's panics are noted here and not printed.
    static PLACE: RefCell<Option<String>> = const { RefCell::new(None) };
}

fn x(shape: &[usize]) -> Tensor {
    Tensor::zeros(shape)
}

fn labels(shape: &[usize]) -> Tensor {
    Tensor::full(shape, 0i64)
}

/// The call's line, the call, and the words that its message must have.
macro_rules! case {
    ($call:expr, $($word:literal),+) => {
        (line!(), (|| _ = $call) as fn(), &[$($word),+][..])
    };
}

#[test]
fn mistakes_panic_at_the_callers_line() {
    let cases = [
        case!(x(&[2, 3]) + x(&[4]), "add", "[2, 3]", "[4]"),
        case!(x(&[2, 3]).maximum(x(&[2])), "maximum", "[2, 3]", "[2]"),
        case!(x(&[2]).masked_fill(&x(&[3]), 0), "masked_fill", "[2]", "[3]"),
        case!(x(&[2, 3]).matmul(&x(&[4, 5])), "matmul", "[2, 3]", "[4, 5]"),
        case!(x(&[]).matmul(&x(&[1])), "matmul", "[]", "[1]"),
        case!(x(&[2, 3]).linear(&x(&[4, 3]), Some(&x(&[5]))), "linear", "[4, 3]", "[5]"),
        case!(nn::Linear::new(4, 5).forward(&x(&[2, 3])), "linear", "[2, 3]", "[5, 4]"),
        case!(x(&[2, 4, 4]).conv2d(&x(&[1, 3, 1, 1]), None, ConvOptions::new()), "conv2d", "[2, 4, 4]", "[1, 3, 1, 1]"),
        case!(x(&[1, 4, 4]).conv2d(&x(&[1; 4]), None, ConvOptions::new().stride(16385)), "conv2d", "limit of 16384"),
        case!(x(&[1, 2, 2]).max_pool2d(3), "max_pool2d", "[1, 2, 2]", "[3, 3]"),
        case!(x(&[2, 3]).reshape(&[4, -1]), "reshape", "[2, 3]", "[4, -1]"),
        case!(x(&[2, 3]).unflatten(1, &[2, 2]), "unflatten", "[2, 3]", "[2, 2]"),
        case!(x(&[2, 3]).expand(&[2, 4]), "expand", "[2, 3]", "[2, 4]"),
        case!(x(&[2, 3]).permute(&[0]), "permute", "[2, 3]", "[0]"),
        case!(x(&[2, 3]).sum(2), "sum", "[2, 3]", "axis 2"),
        case!(x(&[2, 0]).argmax(1), "argmax", "[2, 0]"),
        case!(x(&[2, 3]).narrow(2, 0, 1), "narrow", "[2, 3]", "axis 2"),
        case!(x(&[2, 3]).select(2, 0), "select", "[2, 3]", "axis 2"),
        case!(x(&[2, 3]).chunk(2, 2), "chunk", "[2, 3]", "axis 2"),
        case!(x(&[2, 3]).topk(4, 1), "topk", "[2, 3]", "4"),
        case!(x(&[3]).tril(0), "tril", "[3]"),
        case!(x(&[2]).pad_reflect(&[2, 0]), "pad", "[2]", "[2, 0]"),
        case!(Tensor::cat(&[x(&[2, 3]), x(&[2, 4])], 0), "cat", "[2, 3]", "[2, 4]"),
        case!(Tensor::stack(&[x(&[2]), x(&[3])], 0), "stack", "[2]", "[3]"),
        case!(x(&[2, 3]).gather(1, &labels(&[4, 1])), "gather", "[2, 3]", "[4, 1]"),
        case!(x(&[2, 3]).layer_norm(&[4], None, None, 1e-5), "layer_norm", "[2, 3]", "[4]"),
        case!(x(&[2, 3]).cross_entropy(&labels(&[4])), "cross_entropy", "[2, 3]", "[4]"),
        case!(x(&[2, 1]).mse_loss(&x(&[2])), "mse_loss", "[2, 1]", "[2]"),
        case!(x(&[2, 1]).binary_cross_entropy(&x(&[2])), "binary_cross_entropy", "[2, 1]", "[2]"),
        case!(x(&[2, 3]).interpolate(2.0), "interpolate", "[2, 3]"),
        case!(x(&[1, 1, 3]).interpolate(0.1), "interpolate", "[1, 1, 3]", "0.1"),
        case!(x(&[3, 2, 2]).pixel_shuffle(2), "pixel_shuffle", "[3, 2, 2]"),
        case!(nn::BatchNorm2d::new(3).forward(&x(&[2, 3])), "BatchNorm2d", "[2, 3]"),
        case!(nn::Conv1d::lazy(4, 1).groups(2).forward(&x(&[1, 3, 5])), "Conv1d", "3 input", "2 groups"),
        case!(nn::init::xavier_normal(&nn::Linear::lazy(2).weight, 1.0), "init", "first input"),
        case!(Tensor::from_vec(vec![1u8; 5], &[2, 3]), "5 values", "[2, 3]"),
    ];
    let usual = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        let here = info.location().map(|at| format!("{}:{}", at.file(), at.line()));
        if PLACE.with_borrow_mut(|place| place.as_mut().map(|place| *place = here.unwrap_or_default())).is_none() {
            usual(info);
        }
    }));
    let mut faults = Vec::new();
    for (line, call, words) in cases {
        PLACE.set(Some(String::new()));
        let message = panic::catch_unwind(call).err().and_then(|payload| payload.downcast::<String>().ok());
        let (message, place) = (message.unwrap_or_default(), PLACE.take().unwrap());
        if place != format!("{}:{line}", file!()) || !words.iter().all(|word| message.contains(word)) {
            faults.push(format!("line {line}: {message:?} at {place}"));
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn an_index_out_of_range_is_an_error_on_every_device() {
    for (name, device) in devices() {
        let logits = x(&[1, 3]).to(&device);
        for index in [-1i64, 3, i32::MAX.into()].map(|index| Tensor::from_vec(vec![index], &[1]).to(&device)) {
            let (places, one) = (index.unsqueeze(0), x(&[1, 1]));
            for result in [
                logits.index_select(1, &index),
                logits.cross_entropy(&index),
                logits.gather(1, &places),
                logits.scatter(1, &places, &one),
                logits.scatter_add(1, &places, &one),
                logits.index_copy(1, &index, &one),
                logits.index_add(1, &index, &one),
                index.one_hot(3),
            ] {
                let error = result.compute().expect_err(name).to_string();
                assert!(error.contains("below 3"), "{name}: {error}");
            }
        }
    }
}
