// A lane walks one line in order, so that repeated indices need no atomics and give the same sum every time.
let line = group * {{lanes}} + lane;
if line < {{lines}} {
    {{position}}
    let indices = {{index}};
    let sources = {{source}};
    let targets = {{target}};
    for (var i = 0u; i < {{len}}; i += 1u) {
        // Dispatches go on after a reset of the GPU, so the one that checked the indices may not have run.
        let step = {{load_index}}(indices + i * {{index_step}}) * {{target_step}};
        let at = {{origin}} + min(targets - {{origin}} + step, {{last}});
        var value = bitcast<{{element}}>({{load_source}}(sources + i * {{source_step}}));
        if {{add}} {
            value += bitcast<{{element}}>({{load_target}}(at));
        }
        {{store}}(at, bitcast<u32>(value));
    }
}
