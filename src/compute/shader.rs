//! From a user's WGSL or SPIR-V to a shader that a plan can run.
//!
//! Both go through naga, which validates them and adds the bounds checks. Three things are rewritten on the way: the
//! bindings are renumbered, scalars move to storage buffers so that new values need no new commands, and the entry
//! point counts the subgroups that finish, as our own kernels do.

use std::hash::{DefaultHasher, Hash, Hasher};

use naga::back::spv;
use naga::proc::{BoundsCheckPolicies, BoundsCheckPolicy};
use naga::valid::{Capabilities, ModuleInfo, ValidationFlags, Validator};
use naga::{
    AddressSpace, BinaryOperator, Binding, Block, BuiltIn, Expression, Function, FunctionArgument, GlobalVariable,
    Literal, Module, ResourceBinding, Scalar, ShaderStage, Span, Statement, StorageAccess, Type, TypeInner,
};

use super::interface::{Interface, rebind};
use crate::backend::vulkan::SUBGROUP;
use crate::error::{bail, error};
use crate::graph::UserShader;
use crate::{Error, Result};

const MAX_SOURCE_BYTES: usize = 256 << 10;
/// naga recurses as deep as an expression is long. Only the pages that it touches are ever taken.
const STACK_BYTES_EACH: usize = 4 << 10;
const MIN_STACK_BYTES: usize = 32 << 20;

#[derive(Clone, Copy)]
pub enum Source<'a> {
    Wgsl(&'a str),
    Spirv(&'a [u8]),
}

pub fn compile(source: Source, entry: Option<&str>, checked: bool) -> Result<(UserShader, Interface)> {
    let len = match source {
        Source::Wgsl(text) => text.len(),
        Source::Spirv(bytes) => bytes.len(),
    };
    if len > MAX_SOURCE_BYTES {
        bail!(Unsupported, "the kernel has {len} bytes, and the limit is {MAX_SOURCE_BYTES}");
    }
    let thread = std::thread::Builder::new().stack_size(MIN_STACK_BYTES.max(len * STACK_BYTES_EACH));
    std::thread::scope(|scope| {
        let worker = thread.spawn_scoped(scope, || translate(source, entry, checked));
        let worker = worker.map_err(|cause| error!(Memory, "cannot start the kernel's compiler: {cause}"))?;
        worker.join().unwrap_or_else(|panic| Err(Error::from_panic(panic).within("the kernel cannot be compiled")))
    })
}

fn translate(source: Source, entry: Option<&str>, checked: bool) -> Result<(UserShader, Interface)> {
    let (mut module, text) = parse(source)?;
    let is_alone = module.entry_points.len() == 1;
    let names = Vec::from_iter(module.entry_points.iter().map(|point| point.name.as_str())).join(", ");
    module.entry_points.retain(|point| point.stage == ShaderStage::Compute && entry.is_none_or(|it| it == point.name));
    if module.entry_points.len() != 1 {
        bail!(Input, "the kernel needs one @compute function, and has [{names}]; name one with `KernelOptions::entry`");
    }
    let info = validate(&module, text, ValidationFlags::all())?;
    let (module, info) =
        naga::back::pipeline_constants::process_overrides(&module, &info, None, &Default::default())
            .map_err(|cause| error!(Input, "the kernel does not compile: {cause}; give each `override` a value"))?;
    let mut module = module.into_owned();
    let (mut shader, interface) = rebind(&mut module, &info, is_alone)?;
    count_subgroups(&mut module);
    // Bindings that this entry point has no use for may now clash with the new ones.
    validate(&module, text, ValidationFlags::all() - ValidationFlags::BINDINGS)?;
    naga::compact::compact(&mut module, naga::compact::KeepUnused::No);
    let info = validate(&module, text, ValidationFlags::all() - ValidationFlags::BINDINGS)?;

    let write = |index, buffer| {
        let options = spv::Options {
            lang_version: (1, 3),
            flags: spv::WriterFlags::empty(),
            bounds_check_policies: BoundsCheckPolicies { index, buffer, ..Default::default() },
            zero_initialize_workgroup_memory: spv::ZeroInitializeWorkgroupMemoryMode::Polyfill,
            force_loop_bounding: checked,
            emit_int_div_checks: checked,
            ..Default::default()
        };
        spv::write_vec(&module, &info, &options, None)
    };
    let (skip, clamp, none) =
        (BoundsCheckPolicy::ReadZeroSkipWrite, BoundsCheckPolicy::Restrict, BoundsCheckPolicy::Unchecked);
    let mut spirv = if checked { write(skip, skip) } else { write(none, none) };
    // naga cannot skip an atomic operation, be it in a workgroup's memory or in a buffer.
    for buffer in [skip, clamp] {
        if checked && matches!(spirv, Err(spv::Error::FeatureNotImplemented(_))) {
            spirv = write(clamp, buffer);
        }
    }
    shader.spirv = spirv.map_err(|cause| error!(Input, "the kernel does not compile: {cause}"))?;
    shader.subgroup_features = subgroup_features(&shader.spirv);
    let mut hasher = DefaultHasher::new();
    shader.spirv.hash(&mut hasher);
    shader.text = format!("// {}, as the SPIR-V {:016x}\n{text}", interface.entry, hasher.finish()).into();
    Ok((shader, interface))
}

fn parse(source: Source<'_>) -> Result<(Module, &str)> {
    match source {
        Source::Wgsl(text) => {
            let text = text.trim_start_matches('\u{feff}');
            let module = naga::front::wgsl::parse_str(text);
            Ok((module.map_err(|cause| refusal(cause.location(text), &cause.emit_to_string(text)))?, text))
        }
        Source::Spirv(bytes) => {
            let module = naga::front::spv::parse_u8_slice(bytes, &Default::default());
            let fix = "give a compute shader for Vulkan 1.1 with 32-bit types";
            Ok((module.map_err(|cause| error!(Format, "the SPIR-V cannot be read ({cause}); {fix}"))?, ""))
        }
    }
}

fn validate(module: &Module, text: &str, checks: ValidationFlags) -> Result<ModuleInfo> {
    let capabilities = Capabilities::IMMEDIATES | Capabilities::SUBGROUP | Capabilities::SUBGROUP_BARRIER;
    Validator::new(checks, capabilities).validate(module).map_err(|cause| match text {
        "" => {
            let causes = std::iter::successors(Some(cause.as_inner() as &dyn std::error::Error), |it| it.source());
            refusal(None, &Vec::from_iter(causes.map(ToString::to_string)).join(": "))
        }
        // The last span is the innermost.
        _ => refusal(cause.spans().last().map(|(span, _)| span.location(text)), &cause.emit_to_string(text)),
    })
}

fn refusal(place: Option<naga::SourceLocation>, report: &str) -> Error {
    let place = place.map(|place| format!(" at line {}, column {}", place.line_number, place.line_position));
    error!(Input, "the kernel does not compile{}:\n{}", place.unwrap_or_default(), report.trim_end())
}

/// Makes the entry point `main`, which calls the user's and then ends as `shaders/main.wgsl` does.
fn count_subgroups(module: &mut Module) {
    const SPAN: Span = Span::UNDEFINED;
    let lane = Some(Binding::BuiltIn(BuiltIn::LocalInvocationIndex));
    let [word, counter] = [TypeInner::Scalar(Scalar::U32), TypeInner::Atomic(Scalar::U32)]
        .map(|inner| module.types.insert(Type { name: None, inner }, SPAN));
    let status = GlobalVariable {
        name: None,
        space: AddressSpace::Storage { access: StorageAccess::LOAD | StorageAccess::STORE },
        binding: Some(ResourceBinding { group: 0, binding: 0 }),
        ty: counter,
        init: None,
        memory_decorations: naga::MemoryDecorations::empty(),
    };
    let status = module.global_variables.append(status, SPAN);

    let mut users = std::mem::take(&mut module.entry_points[0].function);
    let mut main = Function { arguments: users.arguments.clone(), ..Function::default() };
    users.arguments.iter_mut().for_each(|argument| argument.binding = None);
    let passed = main.arguments.len();
    // A built-in may be declared only once: as an argument, or as a member of one.
    let place = main.arguments.iter().enumerate().find_map(|(at, argument)| match &module.types[argument.ty].inner {
        TypeInner::Struct { members, .. } => Some((at, Some(members.iter().position(|it| it.binding == lane)?))),
        _ => (argument.binding == lane).then_some((at, None)),
    });
    let (argument, member) = place.unwrap_or_else(|| {
        main.arguments.push(FunctionArgument { name: None, ty: word, binding: lane });
        (passed, None)
    });

    let mut add = |expression| main.expressions.append(expression, SPAN);
    let arguments =
        Vec::from_iter((0..passed as u32 + u32::from(place.is_none())).map(|at| add(Expression::FunctionArgument(at))));
    let [zero, one, subgroup] = [0, 1, SUBGROUP as u32].map(|number| add(Expression::Literal(Literal::U32(number))));
    let pointer = add(Expression::GlobalVariable(status));
    let base = arguments[argument];
    let left = member.map_or(base, |index| add(Expression::AccessIndex { base, index: index as u32 }));
    let left = add(Expression::Binary { op: BinaryOperator::Modulo, left, right: subgroup });
    let condition = add(Expression::Binary { op: BinaryOperator::Equal, left, right: zero });
    let count = Statement::Atomic { pointer, fun: naga::AtomicFunction::Add, value: one, result: None };
    let function = module.functions.append(users, SPAN);
    main.body = Block::from_vec(vec![
        Statement::Call { function, arguments: arguments[..passed].to_vec(), result: None },
        Statement::Emit(main.expressions.range_from(pointer.index() + 1)),
        Statement::If { condition, accept: Block::from_vec(vec![count]), reject: Block::new() },
    ]);
    (module.entry_points[0].name, module.entry_points[0].function) = ("main".into(), main);
}

/// A module starts with its `OpCapability`s. Those for subgroups are numbered in the order of Vulkan's flags.
fn subgroup_features(spirv: &[u32]) -> u32 {
    const HEADER: usize = 5;
    const OP_CAPABILITY: u32 = 2 << 16 | 17;
    const GROUP_NON_UNIFORM: u32 = 61;
    let capabilities = spirv[HEADER..].as_chunks().0.iter().take_while(|[op, _]| *op == OP_CAPABILITY);
    let flags = capabilities.filter_map(|[_, number]| number.checked_sub(GROUP_NON_UNIFORM)).filter(|&flag| flag < 8);
    flags.fold(0, |all, flag| all | 1 << flag)
}
