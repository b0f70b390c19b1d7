// A loop with reductions. Several lanes may share a row, each taking every so many steps of it. Lanes past the last
// row do no work, but stay for the barriers.
{{bases}}
let slice = lane / {{slice_stride}} % {{slices}};
let wanted = group * {{rows_per_group}} + lane / {{row_stride}} % {{rows_per_group}};
is_idle = wanted >= {{rows}};
let steps = select({{steps}}, 0u, is_idle);
let row = min(wanted, {{rows}} - 1u);
{{position}}
{{passes}}
if !is_idle && slice == 0u {
    {{stores}}
}
