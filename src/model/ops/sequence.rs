//! Attention and recurrent layers. Their dropout follows the model's mode.

use super::value::{Off, Value};
use crate::Tensor;
use crate::tensor::{AttentionOptions, Cell, CellWeights, Recurrence, ensure};

/// The most time steps, over all layers and directions, that one op is unrolled to.
pub const MAX_STEPS: usize = 1 << 16;

macro_rules! with_recurrent_rows {
    ($($layer:literal, $step:literal => $cell:ident [$states:literal];)+ @rest $($rest:tt)+) => {
        ops! {
            $($layer (
                input: Tensor, hx: Vec<Tensor>, params: Vec<Tensor>, has_biases: bool, num_layers: usize, dropout: f32,
                _train: Value, bidirectional: bool, batch_first: bool, training_mode: bool = false
            ) [1 + $states] => {
                let weights = cell_weights(&params, has_biases, num_layers * (1 + usize::from(bidirectional)));
                let steps = input.size((batch_first && input.rank() == 3).into()).saturating_mul(weights.len());
                ensure!(steps <= MAX_STEPS, "it unrolls to {steps} steps, and the limit is {MAX_STEPS}");
                let layers = Recurrence { cell: Cell::$cell, weights, bidirectional, batch_first, dropout };
                let (output, state) = layers.run(&input, Some(&hx.iter().collect::<Vec<_>>()), training_mode);
                [vec![output], state].concat()
            };
            $step (
                input: Tensor, hx: Vec<Tensor>, w_ih: Tensor, w_hh: Tensor, b_ih: Option<Tensor>, b_hh: Option<Tensor>
            ) [$states] => {
                let weights =
                    CellWeights { weight_ih: w_ih, weight_hh: w_hh, bias_ih: b_ih, bias_hh: b_hh, weight_hr: None };
                one_step(Cell::$cell, weights, &input, &hx)
            };)+
            $($rest)+
        }
    };
}

with_recurrent_rows! {
    "lstm", "lstm_cell" => Lstm [2];
    "gru", "gru_cell" => Gru [1];
    "rnn_tanh", "rnn_tanh_cell" => Tanh [1];
    "rnn_relu", "rnn_relu_cell" => Relu [1];
    @rest

    "scaled_dot_product_attention" | "_scaled_dot_product_flash_attention_for_cpu"
    | "_scaled_dot_product_flash_attention" | "_scaled_dot_product_attention_math" (
        query: Tensor, key: Tensor, value: Tensor, attn_mask: Option<Tensor>, dropout_p: f32 = 0.0,
        is_causal: bool = false, scale: Option<f32>, _enable_gqa: Value, _dropout_mask: Off, _return_debug_mask: Off,
        training_mode: bool = false
    ) => {
        let options = options([&query, &key], attn_mask, dropout_p, is_causal, scale);
        query.attention(&key, &value, &options, training_mode).0
    };
    "_scaled_dot_product_efficient_attention" | "_scaled_dot_product_cudnn_attention" (
        query: Tensor, key: Tensor, value: Tensor, attn_bias: Option<Tensor>, _compute_log_sumexp: bool,
        dropout_p: f32 = 0.0, is_causal: bool = false, scale: Option<f32>, _return_debug_mask: Off,
        training_mode: bool = false
    ) => {
        let options = options([&query, &key], attn_bias, dropout_p, is_causal, scale);
        query.attention(&key, &value, &options, training_mode).0
    };
    "_native_multi_head_attention" (
        query: Tensor, key: Tensor, value: Tensor, _embed_dim: usize, num_head: isize, qkv_weight: Tensor,
        qkv_bias: Tensor, proj_weight: Tensor, proj_bias: Tensor, mask: Option<Tensor>, _need_weights: bool = true,
        average_attn_weights: bool = true, mask_type: Option<i64>
    ) [2] => {
        let (mixed, weights) = heads([&query, &key, &value], num_head, &qkv_weight, &qkv_bias, mask, mask_type);
        (mixed.linear(&proj_weight, Some(&proj_bias)), if average_attn_weights { weights.mean(1) } else { weights })
    };
    "_transformer_encoder_layer_fwd" (
        src: Tensor, embed_dim: usize, num_heads: isize, qkv_weight: Tensor, qkv_bias: Tensor, proj_weight: Tensor,
        proj_bias: Tensor, use_gelu: bool, norm_first: bool, eps: f32, norm_weight_1: Tensor, norm_bias_1: Tensor,
        norm_weight_2: Tensor, norm_bias_2: Tensor, ffn_weight_1: Tensor, ffn_bias_1: Tensor, ffn_weight_2: Tensor,
        ffn_bias_2: Tensor, mask: Option<Tensor>, mask_type: Option<i64>
    ) => {
        let residual = |x: &Tensor, gain: &Tensor, shift: &Tensor, block: &dyn Fn(&Tensor) -> Tensor| {
            let norm = |x: &Tensor| x.layer_norm(&[embed_dim], Some(gain), Some(shift), eps);
            if norm_first { x + block(&norm(x)) } else { norm(&(x + block(x))) }
        };
        let attended = residual(&src, &norm_weight_1, &norm_bias_1, &|x| {
            let (mixed, _) = heads([x; 3], num_heads, &qkv_weight, &qkv_bias, mask.clone(), mask_type);
            mixed.linear(&proj_weight, Some(&proj_bias))
        });
        residual(&attended, &norm_weight_2, &norm_bias_2, &|x| {
            let hidden = x.linear(&ffn_weight_1, Some(&ffn_bias_1));
            if use_gelu { hidden.gelu() } else { hidden.relu() }.linear(&ffn_weight_2, Some(&ffn_bias_2))
        })
    };
}

/// The fused forms share heads without being asked to, so the shapes decide.
fn options(
    [query, key]: [&Tensor; 2],
    mask: Option<Tensor>,
    p: f32,
    causal: bool,
    scale: Option<f32>,
) -> AttentionOptions {
    let grouped = query.rank().min(key.rank()) >= 3 && (2..query.size(-3)).contains(&key.size(-3));
    let options = AttentionOptions::new().dropout(p).causal(causal).enable_gqa(grouped);
    let options = mask.iter().fold(options, AttentionOptions::mask);
    scale.into_iter().fold(options, AttentionOptions::scale)
}

/// Projects [batch, time, width] into heads, attends and joins them. A nonzero in the mask hides a key, and a mask of
/// type 1 is [batch, keys].
fn heads(
    inputs: [&Tensor; 3],
    count: isize,
    weight: &Tensor,
    bias: &Tensor,
    mask: Option<Tensor>,
    mask_type: Option<i64>,
) -> (Tensor, Tensor) {
    let [query, key, value] = [0, 1, 2].map(|part| {
        let [weight, bias] = [weight, bias].map(|all| all.unflatten(0, &[3, -1]).select(0, part));
        inputs[part as usize].linear(&weight, Some(&bias)).unflatten(-1, &[count, -1]).transpose(1, 2)
    });
    let mask = mask.map(|mask| if mask_type == Some(1) { mask.unsqueeze(1).unsqueeze(1) } else { mask }.eq(0));
    let (mixed, weights) = query.attention(&key, &value, &options([&query, &key], mask, 0.0, false, None), false);
    (mixed.transpose(1, 2).flatten(2, 3), weights)
}

fn cell_weights(params: &[Tensor], has_biases: bool, cells: usize) -> Vec<CellWeights> {
    let (each, plain) = (params.len() / cells.max(1), if has_biases { 4 } else { 2 });
    let fits = each * cells == params.len() && (plain..=plain + 1).contains(&each);
    ensure!(fits, "{} weights do not make {cells} layers and directions", params.len());
    let weights = params.chunks(each).map(|own| CellWeights {
        weight_ih: own[0].clone(),
        weight_hh: own[1].clone(),
        bias_ih: has_biases.then(|| own[2].clone()),
        bias_hh: has_biases.then(|| own[3].clone()),
        weight_hr: own.get(plain).cloned(),
    });
    weights.collect()
}

fn one_step(cell: Cell, weights: CellWeights, input: &Tensor, state: &[Tensor]) -> Vec<Tensor> {
    let layer = Recurrence { cell, weights: vec![weights], bidirectional: false, batch_first: false, dropout: 0.0 };
    let state: Vec<Tensor> = state.iter().map(|x| x.unsqueeze(0)).collect();
    let (_, next) = layer.run(&input.unsqueeze(0), Some(&state.iter().collect::<Vec<_>>()), false);
    next.iter().map(|x| x.squeeze(0)).collect()
}
