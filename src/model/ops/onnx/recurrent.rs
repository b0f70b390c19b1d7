//! Recurrent layers. Those that PyTorch also has run as its layers do, and the rest are unrolled here.

use super::super::sequence::MAX_STEPS;
use super::value::{FromValue, Value, keywords};
use crate::Tensor;
use crate::tensor::{Cell, CellWeights, Recurrence, ensure};

keywords!(Direction { Forward = "forward", Reverse = "reverse", Both = "bidirectional" });

#[derive(Clone, Copy, PartialEq)]
enum Activation {
    Sigmoid,
    Tanh,
    Relu,
}

impl FromValue for Activation {
    fn from_value(value: &Value) -> Option<Self> {
        match String::from_value(value)?.to_lowercase().as_str() {
            "sigmoid" => Some(Self::Sigmoid),
            "tanh" => Some(Self::Tanh),
            "relu" => Some(Self::Relu),
            _ => None,
        }
    }
}

macro_rules! recurrent_rows {
    ($($name:literal => $cell:ident [$states:literal];)+) => {
        ops! {$(
            $name (
                a: Tensor, b: Tensor, c: Tensor, d: Option<Tensor>, e: Option<Tensor>, f: Option<Tensor>,
                g: Option<Tensor>, h: Option<Tensor>, _hidden_size: Option<usize>,
                direction: Direction = Direction::Forward, layout: bool = false, activations: Option<Vec<Activation>>,
                clip: Option<f32>, linear_before_reset: bool = false, input_forget: bool = false
            ) [1 + $states] => {
                let layer = Layer {
                    cell: Cell::$cell,
                    weights: weights(Cell::$cell, &b, &c, d, &direction),
                    activations: activations.unwrap_or_default(),
                    peepholes: h,
                    lens: e,
                    clip,
                    linear_before_reset,
                    input_forget,
                };
                layer.run(&a, &[f, g][..$states], matches!(direction, Direction::Reverse), layout)
            };
        )+}
    };
}

recurrent_rows! {
    "onnx.RNN" => Tanh [1];
    "onnx.GRU" => Gru [1];
    "onnx.LSTM" => Lstm [2];
}

/// Each direction's weights, with the gates in PyTorch's order.
fn weights(
    cell: Cell,
    input: &Tensor,
    hidden: &Tensor,
    bias: Option<Tensor>,
    direction: &Direction,
) -> Vec<CellWeights> {
    let directions = 1 + usize::from(matches!(direction, Direction::Both));
    let rows = [directions, hidden.size(-1) * cell.gates()];
    let fits = [input, hidden].iter().all(|weight| weight.rank() == 3 && weight.shape().starts_with(&rows));
    ensure!(
        fits,
        "its weights have the shapes {:?} and {:?}, and must start with {rows:?}",
        input.shape(),
        hidden.shape()
    );
    let order: &[isize] = match cell {
        Cell::Lstm => &[0, 2, 3, 1],
        Cell::Gru => &[1, 0, 2],
        Cell::Tanh | Cell::Relu => &[0],
    };
    let one = |direction: isize| {
        let sorted = |all: &Tensor| {
            let gates = all.select(0, direction).unflatten(0, &[order.len(), hidden.size(-1)]);
            Tensor::cat(&order.iter().map(|&gate| gates.select(0, gate)).collect::<Vec<_>>(), 0)
        };
        let half = |half| bias.as_ref().map(|bias| sorted(&bias.unflatten(1, &[2, rows[1]]).select(1, half)));
        CellWeights {
            weight_ih: sorted(input),
            weight_hh: sorted(hidden),
            bias_ih: half(0),
            bias_hh: half(1),
            weight_hr: None,
        }
    };
    (0..directions as isize).map(one).collect()
}

struct Layer {
    /// `Tanh` stands for a plain cell with any activation.
    cell: Cell,
    weights: Vec<CellWeights>,
    /// Those of each direction in turn, or none for the usual ones.
    activations: Vec<Activation>,
    /// [directions, 3 * hidden], for the input, output and forget gates.
    peepholes: Option<Tensor>,
    /// How many steps of each sample count.
    lens: Option<Tensor>,
    clip: Option<f32>,
    linear_before_reset: bool,
    input_forget: bool,
}

impl Layer {
    /// The outputs as [time, directions, batch, hidden], and then the last state.
    fn run(&self, x: &Tensor, given: &[Option<Tensor>], reverse: bool, batch_first: bool) -> Vec<Tensor> {
        let swapped = |x: &Tensor| if batch_first { x.transpose(0, 1) } else { x.clone() };
        let (x, directions) = (swapped(x), self.weights.len());
        let fits = x.rank() == 3 && (1..=MAX_STEPS / directions).contains(&x.size(0));
        ensure!(fits, "it needs 3 axes and 1 to {} steps, not the shape {:?}", MAX_STEPS / directions, x.shape());
        let (needed, count) = (self.usual().len() * directions, self.activations.len());
        ensure!(count == 0 || count >= needed, "it needs {needed} activations, not {count}");

        let shape = [directions, x.size(1), self.weights[0].weight_hh.size(1)];
        let start = |given: &Option<Tensor>| given.as_ref().map_or(Tensor::zeros(&shape).to_dtype(x.dtype()), swapped);
        let first: Vec<Tensor> = given.iter().map(start).collect();
        ensure!(first.iter().all(|state| state.shape() == shape), "its initial state must have the shape {shape:?}");

        let (y, last) = if let Some(cell) = self.plain_cell().filter(|_| !reverse) {
            let (weights, bidirectional) = (self.weights.clone(), directions == 2);
            let layer = Recurrence { cell, weights, bidirectional, batch_first: false, dropout: 0.0 };
            let (y, last) = layer.run(&x, Some(&first.iter().collect::<Vec<_>>()), false);
            (y.unflatten(2, &[directions, shape[2]]).transpose(1, 2), last)
        } else {
            let sweeps = (0..directions).map(|at| self.sweep(&x, &first, at, reverse || at == 1));
            let (outputs, states): (Vec<_>, Vec<_>) = sweeps.unzip();
            let last = |part: usize| Tensor::stack(&states.iter().map(|state| &state[part]).collect::<Vec<_>>(), 0);
            (Tensor::stack(&outputs, 1), (0..first.len()).map(last).collect())
        };
        let y = if batch_first { y.permute(&[2, 0, 1, 3]) } else { y };
        [y].into_iter().chain(last.iter().map(swapped)).collect()
    }

    fn usual(&self) -> &'static [Activation] {
        &[Activation::Sigmoid, Activation::Tanh, Activation::Tanh][match self.cell {
            Cell::Lstm => 0..3,
            Cell::Gru => 0..2,
            Cell::Tanh | Cell::Relu => 1..2,
        }]
    }

    /// PyTorch's cell that computes the same, if there is one.
    fn plain_cell(&self) -> Option<Cell> {
        let extras = self.peepholes.is_some() || self.lens.is_some() || self.clip.is_some() || self.input_forget;
        if extras || (self.cell == Cell::Gru && !self.linear_before_reset) {
            return None;
        }
        let all_are = |wanted: &[Activation]| self.activations.chunks(wanted.len()).all(|own| own == wanted);
        let rectified = self.cell == Cell::Tanh && all_are(&[Activation::Relu]);
        all_are(self.usual()).then_some(self.cell).or(rectified.then_some(Cell::Relu))
    }

    /// One direction's outputs and last state. Beyond a sample's length, its state stays and its output is zero.
    fn sweep(&self, x: &Tensor, first: &[Tensor], direction: usize, reverse: bool) -> (Tensor, Vec<Tensor>) {
        let weights = &self.weights[direction];
        let mut state: Vec<Tensor> = first.iter().map(|all| all.select(0, direction as isize)).collect();
        let mut steps = x.linear(&weights.weight_ih, weights.bias_ih.as_ref()).unbind(0);
        for count in 0..steps.len() {
            let time = if reverse { steps.len() - 1 - count } else { count };
            let next = self.step(&steps[time], &state, direction);
            let Some(lens) = &self.lens else {
                (steps[time], state) = (next[0].clone(), next);
                continue;
            };
            let running = lens.reshape(&[x.size(1), 1]).gt(time);
            steps[time] = running.where_cond(&next[0], 0);
            state = next.iter().zip(&state).map(|(new, old)| running.where_cond(new, old)).collect();
        }
        (Tensor::stack(&steps, 0), state)
    }

    /// The next state, from the projected input.
    fn step(&self, input: &Tensor, state: &[Tensor], direction: usize) -> Vec<Tensor> {
        let (weights, usual) = (&self.weights[direction], self.usual());
        let function = |role: usize, x: &Tensor| match self
            .activations
            .get(direction * usual.len() + role)
            .unwrap_or(&usual[role])
        {
            Activation::Sigmoid => x.sigmoid(),
            Activation::Tanh => x.tanh(),
            Activation::Relu => x.relu(),
        };
        let gate = |role: usize, x: Tensor| {
            function(role, &self.clip.map_or(x.clone(), |most| x.minimum(most).maximum(-most)))
        };
        let parts = |x: &Tensor| x.unflatten(1, &[self.cell.gates(), state[0].size(1)]).unbind(1);
        let project = |x: &Tensor| parts(&x.linear(&weights.weight_hh, weights.bias_hh.as_ref()));
        let (input, hidden) = (parts(input), project(&state[0]));
        let sum = |part: usize| &input[part] + &hidden[part];
        match self.cell {
            Cell::Tanh | Cell::Relu => vec![gate(0, sum(0))],
            Cell::Gru => {
                let [reset, update] = [0, 1].map(|part| gate(0, sum(part)));
                let recalled =
                    if self.linear_before_reset { reset * &hidden[2] } else { project(&(reset * &state[0])).remove(2) };
                let candidate = gate(1, &input[2] + recalled);
                vec![&candidate + update * (&state[0] - &candidate)]
            }
            Cell::Lstm => {
                let peeping = |part: usize, hole: isize, memory: &Tensor| match &self.peepholes {
                    None => gate(0, sum(part)),
                    Some(all) => {
                        let holes = all.select(0, direction as isize).reshape(&[3, memory.size(1)]);
                        gate(0, sum(part) + holes.select(0, hole) * memory)
                    }
                };
                let admit = peeping(0, 0, &state[1]);
                let keep = if self.input_forget { 1.0 - &admit } else { peeping(1, 2, &state[1]) };
                let memory = keep * &state[1] + admit * gate(1, sum(2));
                vec![peeping(3, 1, &memory) * function(2, &memory), memory]
            }
        }
    }
}
