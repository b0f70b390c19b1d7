//! Users' GPU kernels, single-source maps, and the list of devices.

use drupe::compute::{Kernel, KernelOptions, Map, Reduce};
use drupe::{DType, Device, DeviceKind, ErrorKind, Result, Tensor};

use crate::common::{devices, values};

/// Two buffers of floats, `x` and `y`, then the given declarations and body.
fn kernel(declarations: &str, workgroup: &str, body: &str) -> Result<Kernel> {
    Kernel::wgsl(&format!(
        "@group(0) @binding(0) var<storage, read> x: array<f32>;
         @group(0) @binding(1) var<storage, read_write> y: array<f32>;
         {declarations}
         @compute @workgroup_size({workgroup})
         fn work(@builtin(global_invocation_id) id: vec3u) {{
             {body}
         }}"
    ))
}

fn gpu() -> Option<Device> {
    devices().into_iter().find(Device::is_gpu)
}

fn count(len: usize) -> Tensor {
    Tensor::arange(len).to_dtype(DType::F32)
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T>, cause: &str) {
    let message = outcome.err().expect("it should be refused").to_string();
    assert!(message.contains(cause), "{message}");
}

#[test]
fn compile_errors_give_their_line() {
    assert_refused(kernel("", "64", "y[id.x] = nothing;"), "line 6, column 24");
    assert_refused(kernel("", "64", "let a = 1u;\ny[0] = select(1.0, 2.0, a);"), "line 7");
    assert_refused(kernel("", "64", "let a = x[0];\n\nx[0] = a;"), "line 8");
    assert_refused(kernel("", "64", "let a = y[0];"), "writes no buffer");
    assert_refused(kernel("@group(0) @binding(2) var t: texture_2d<f32>;", "1", "y[0] = 1.0;"), "`t` is neither");
    assert_refused(kernel("@compute @workgroup_size(1) fn other() {}", "1", "y[0] = 1.0;"), "[other, work]");
    assert!(kernel("", "1", &format!("y[0] = {}x[0];", "x[1] + ".repeat(3000))).is_ok());
    assert!(kernel("", "1", &format!("y[0] = {}1.0{};", "(".repeat(100_000), ")".repeat(100_000))).is_err());
}

#[test]
fn a_kernel_is_checked_and_printed_with_no_gpu() {
    let plain = kernel("", "64", "y[id.x] = x[id.x];").unwrap();
    plain.check("pi5").unwrap();
    assert!(plain.source().unwrap().starts_with("@group(0)") && plain.compiled()[0] == 0x0723_0203);
    let check = |declarations: &str, workgroup, body| kernel(declarations, workgroup, body).unwrap().check("pi5");
    assert_refused(check("", "32, 32", "y[0] = 1.0;"), "256 invocations");
    assert_refused(check("var<workgroup> s: array<f32, 5000>;", "1", "y[0] = s[id.x];"), "20000 bytes of workgroup");
    assert_refused(check("", "16", "y[0] = subgroupAdd(x[id.x]);"), "arithmetic subgroup");
    let many: String = (2..8).map(|at| format!("@group(0) @binding({at}) var<storage> b{at}: array<f32>;")).collect();
    assert_refused(check(&many, "1", "y[0] = 1.0;"), "8 buffers");

    let map = Map::new(|[x, y]| (x * y).tanh() + 1.0);
    let source = map.source([&Tensor::zeros(&[4096]), &Tensor::zeros(&[])], "pi5").unwrap();
    assert_eq!(source.matches("@compute").count(), 1);
    assert_refused(map.source([&Tensor::zeros(&[1 << 29]); 2], "pi5"), "beyond this GPU's limit");
}

#[test]
fn wrong_arguments_are_errors_before_the_launch() {
    let Some(gpu) = gpu() else { return };
    let scale = kernel("@group(0) @binding(2) var<uniform> n: u32;", "64", "y[id.x] = x[id.x] * f32(n);").unwrap();
    let (x, launch) = (count(4).to(&gpu), || scale.launch().output(&[4], DType::F32));
    assert_refused(launch().scalar(1).run(), "1 inputs (x), and was given 0");
    assert_refused(launch().input(&x).run(), "1 scalars (n)");
    assert_refused(launch().input(&x).scalar(1).output(&[1], DType::F32).run(), "1 outputs (y), and was given 2");
    assert_refused(launch().input(&Tensor::arange(4)).scalar(1).run(), "`x` holds f32, and was given a tensor of i64");
    assert_refused(launch().input(&x).scalar(1.5).run(), "`n` is an integer");
    assert_refused(launch().input(&x).scalar(-1).run(), "cannot hold -1");
    assert_refused(launch().input(&x).scalar(&Tensor::arange(2)).run(), "`n` is one number");
    assert_refused(launch().input(&count(0)).scalar(1).run(), "at least 1 elements");
    assert_refused(launch().input(&x).scalar(1).grid(&[1 << 23]).run(), "the limit is 65535");
    let roomy = kernel("var<workgroup> s: array<f32, 4096>;", "1", "y[0] = s[id.x] + x[0];").unwrap();
    assert_refused(roomy.launch().input(&x).output(&[4], DType::F32).grid(&[512, 512]).run(), "memory in all");
    assert_refused(launch().input(&x.to(&Device::cpu())).scalar(1).run(), "runs only on a GPU");
    assert_eq!(values(&launch().input(&x).scalar(3).run().unwrap()[0]), [0.0, 3.0, 6.0, 9.0]);
}

#[test]
fn indices_out_of_bounds_read_zero_and_write_nothing() {
    let Some(gpu) = gpu() else { return };
    let wild = kernel("", "256", "y[id.x] = x[id.x + 2u] + x[id.x - 100u]; y[id.x + 4000000u] = 7.0;").unwrap();
    let (x, neighbour) = ((count(200) + 1.0).to(&gpu) * 1.0, count(300).to(&gpu) * 2.0);
    let y = wild.launch().input(&x.narrow(0, 1, 4)).output(&[3], DType::F32).run().unwrap().remove(0);
    assert_eq!(values(&Tensor::cat(&[&y, &neighbour.sum(..).unsqueeze(0)], 0)), [4.0, 5.0, 0.0, 89700.0]);
}

#[test]
fn several_outputs_shared_memory_atomics_and_vectors() {
    let Some(gpu) = gpu() else { return };
    let source = "
        struct Ids { @builtin(local_invocation_index) lane: u32, @builtin(global_invocation_id) id: vec3u }
        @group(1) @binding(0) var<storage, read_write> counts: array<atomic<u32>, 3>;
        @group(0) @binding(5) var<storage, read_write> reversed: array<vec4f>;
        @group(0) @binding(3) var<storage> labels: array<i32>;
        override offset = 10;
        var<workgroup> row: array<i32, 24>;
        @compute @workgroup_size(24) fn unused() { reversed[0] = vec4f(); }
        @compute @workgroup_size(24) fn both(ids: Ids) {
            row[ids.lane] = labels[ids.id.x];
            workgroupBarrier();
            reversed[ids.id.x] = vec4f(f32(row[23u - ids.lane] + offset));
            atomicAdd(&counts[labels[ids.id.x] % 3], 1u);
        }";
    let kernel = Kernel::wgsl_with(source, &KernelOptions::new().entry("both")).unwrap();
    let launch = kernel.launch().input(&Tensor::arange(48).to(&gpu)).output(&[48, 4], DType::F32);
    let outputs = launch.output_from(&Tensor::arange(3)).run().unwrap();
    assert_eq!(values(&outputs[0].select(1, 3).slice(0, 22..26)), [11.0, 10.0, 57.0, 56.0]);
    assert_eq!(outputs[1].to_vec::<i64>().unwrap(), [16, 17, 18]);
}

#[test]
fn the_grid_follows_the_outputs_axes() {
    let Some(gpu) = gpu() else { return };
    let transpose =
        kernel("", "2, 2", "if id.x < 3u && id.y < 5u { y[id.y * 3u + id.x] = x[id.x * 5u + id.y]; }").unwrap();
    let x = count(15).reshape(&[3, 5]).to(&gpu);
    assert_eq!(values(&transpose.launch().input(&x).output(&[5, 3], DType::F32).run().unwrap()[0]), values(&x.t()));
}

#[test]
fn spirv_is_bounds_checked_and_takes_new_scalars_in_a_replay() {
    let code = include_bytes!("../fixtures/kernels/saxpy.spv");
    assert_eq!(Kernel::spirv(&code[..code.len() / 8 * 4]).unwrap_err().kind(), ErrorKind::Format);
    assert_eq!(Kernel::spirv(b"").unwrap_err().kind(), ErrorKind::Format);
    let (saxpy, Some(gpu)) = (Kernel::spirv(code).unwrap(), gpu()) else { return };
    let a = Tensor::scalar(2.0f32);
    let mut run = drupe::compile(|[x]| saxpy.launch().input(x).scalar(&a).scalar(1).output_from(&(x * 100.0)).run());
    let x = count(3).to(&gpu);
    assert_eq!(values(&run.run([&x]).unwrap()[0]), [2.0, 104.0, 200.0]);
    a.assign_scalar(-1.0);
    assert_eq!(values(&run.run([&x]).unwrap()[0]), [-1.0, 98.0, 200.0]);
}

#[test]
fn a_map_is_one_fused_kernel_with_a_gradient() {
    let map = Map::new(|[x, slope]| x.gt(0.0).where_cond(x, slope * x) * 2.0);
    for device in devices() {
        let (x, slope) = (Tensor::from_slice(&[-2.0f32, 3.0, -4.0, 1.0], &[2, 2]).to(&device), Tensor::scalar(0.5f32));
        let mut rows = drupe::compile(|[x]| map.clone().reduce(Reduce::Sum, -1).apply([x, &slope]));
        assert_eq!(values(&rows.run([&x]).unwrap()), [4.0, -2.0]);
        assert_eq!(drupe::internal::steps(&rows, drupe::internal::Phase::Run).len(), 1);
        let x = x.with_grad();
        assert_eq!(values(&map.apply([&x, &slope]).sum(..).gradients(&[&x])[0]), [1.0, 2.0, 1.0, 2.0]);
        assert_eq!(Map::new(|[_, a]| a).apply([&x, &slope]).shape(), [2, 2]);
    }
}

#[test]
fn devices_are_listed_picked_and_copied_between() {
    let all = Device::list();
    assert!(all[0].kind == DeviceKind::Cpu && all[0].limits.is_none() && all[0].lanes > 0);
    assert!(!Device::builder().index(0).build().unwrap().is_gpu());
    assert_refused(Device::builder().index(all.len()).build(), "choose among 0: CPU");
    assert_refused(Device::builder().name("abacus").build(), "no device \"abacus\"");
    let Some(gpu) = gpu() else { return };
    assert!(all[1].kind == DeviceKind::Gpu && all[1].limits.unwrap().max_invocations == 256);
    let other = Device::builder().name(&all[1].name.to_uppercase()).build().unwrap();
    let there = (Tensor::arange(3).to(&gpu) + 1).to(&other) * 2;
    assert_eq!((there.device(), (there.to(&Device::cpu()) - 1).to_vec::<i64>().unwrap()), (other, vec![1, 3, 5]));
}
