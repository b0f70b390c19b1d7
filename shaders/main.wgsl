// The frame of every kernel. Words in double braces are filled in when the kernel is generated.

// Positions, in words, within the pool that holds the plan's control block.
struct Launch {
    status: u32,
    table: u32,
    // A dispatch may be cut into several launches. This is the number of this one's first workgroup.
    first_group: u32,
}

var<immediate> launch: Launch;

// One binding, seen in two ways. V3D reads the table without its texture unit only if it is declared read-only.
@group(0) @binding(0) var<storage, read> table: array<u32>;
@group(0) @binding(0) var<storage, read_write> status: array<atomic<u32>>;

// Where this workgroup's addresses start in the table.
var<private> entry: u32;

// Whether this lane only keeps the others company, so that its values mean nothing.
var<private> is_idle: bool;

fn word(number: u32) -> u32 {
    return table[entry + number];
}

fn check_index(index: i32, limit: u32) -> i32 {
    if index >= 0 && u32(index) < limit {
        return index;
    }
    if !is_idle {
        atomicStore(&status[launch.status + 1u], 1u);
        atomicStore(&status[launch.status + 2u], limit);
    }
    return 0;
}

{{declarations}}

@compute @workgroup_size({{lanes}})
fn main(@builtin(workgroup_id) id: vec3u, @builtin(local_invocation_index) lane: u32) {
    // V3D takes the workgroup id as equal in all lanes only once it has been broadcast.
    let group = launch.first_group + {{broadcast}}(id.x);
    entry = launch.table;
    {{work}}
    // A reset of the GPU is silent, so the host counts the subgroups that got this far.
    if lane % {{subgroup}} == 0u {
        atomicAdd(&status[launch.status], 1u);
    }
}
