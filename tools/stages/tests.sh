# shellcheck shell=bash
# The stages of tools/check that run drupe. All use the dev profile, so that there is one build for each architecture:
# with every feature for this machine, and with the default ones for an emulated Pi.

# With --tests, it builds no examples, which the tests include.
cargo_test=(cargo test --locked --all-features)

# The modules of tests/suite whose results depend on the instruction set.
# They also run under emulation, where a test cannot start the command.
kernel_tests=(ops:: models::)

# Runs a `cargo test` command. Fails unless it ran a test, and one for each `module::` filter in it.
run_tests() {
  local log=${scratch:?}/tests.log word
  show "$@" | tee "$log"
  grep -qE '^test result: ok\. [1-9]' "$log" || fail "no test ran"
  for word; do
    [[ $word != *:: ]] || grep -q "^test $word" "$log" || fail "no test ran in $word"
  done
}

# This machine's instruction sets, without the best, which drupe picks by itself.
other_instruction_sets() {
  local sets=(scalar)
  if is_x86; then
    if grep -qw avx2 /proc/cpuinfo && grep -qw fma /proc/cpuinfo; then sets+=(avx2); fi
    if grep -qw avx512f /proc/cpuinfo; then sets+=(avx512); fi
  elif [[ $(uname -m) == aarch64 ]]; then
    sets+=(neon)
  fi
  echo "${sets[@]:0:${#sets[@]}-1}"
}

# Hides every Vulkan driver but one, so that no other can stand in for it.
use_driver() {
  install_packages libvulkan1 mesa-vulkan-drivers vulkan-validationlayers
  local manifests=(/usr/share/vulkan/icd.d/"$1"_icd{."$(uname -m)",,.*}.json) manifest
  for manifest in "${manifests[@]}"; do
    [[ -f $manifest ]] || continue
    export VK_DRIVER_FILES=$manifest
    return
  done
  fail "Mesa's $1 Vulkan driver is not in /usr/share/vulkan/icd.d"
}

# The Pi's own GPU, or else lavapipe with subgroups of 16, as on the Pi.
use_test_driver() {
  if is_pi; then
    use_driver broadcom
  else
    use_driver lvp
    # Most kernels run once, so compiling them is what takes the time.
    export LP_NATIVE_VECTOR_WIDTH=512 GALLIVM_PERF=nopt
  fi
}

build_for_host() {
  # The keyword spotter's tests have it speak.
  install_packages espeak-ng openmpi-bin libopenmpi-dev libclang-dev
  show "${cargo_test[@]}" --no-run --tests
}

# Builds for ARM. Sets arm_cargo to the cargo that does so, and arm_drupe to the command's path.
build_for_arm() {
  arm_cargo=(cargo) arm_drupe=${CARGO_TARGET_DIR:-target}/debug/drupe
  if is_x86; then
    tools/pi5 setup
    # Assertions are left to the host's build, as they are slow to compile and to emulate.
    arm_cargo=(env CARGO_PROFILE_DEV_DEBUG_ASSERTIONS=false tools/pi5 cargo)
    arm_drupe=${CARGO_TARGET_DIR:-target}/pi5/aarch64-unknown-linux-gnu/debug/drupe
  fi
  # This builds the command too. `cargo build` would resolve other features, and build again.
  show "${arm_cargo[@]}" test --locked --no-run --test suite
}

stage_cpu() {
  local isa
  export DRUPE_TEST_GPU=0
  build_for_host
  # The gpu stage runs every test, the CPU's among them.
  [[ " ${stages[*]:?} " == *" gpu "* ]] || run_tests "${cargo_test[@]}" --tests
  run_tests "${cargo_test[@]}" --doc
  for isa in $(other_instruction_sets); do
    run_tests env DRUPE_ISA="$isa" "${cargo_test[@]}" --test suite -- "${kernel_tests[@]}"
  done
}

stage_gpu() {
  local bits
  use_test_driver
  build_for_host
  validated run_tests "${cargo_test[@]}" --no-fail-fast --tests
  is_pi || for bits in 128 256; do
    run_tests env LP_NATIVE_VECTOR_WIDTH="$bits" "${cargo_test[@]}" --lib -- gpu_tiles::every_tile
  done
}

stage_arm() {
  local pi4=() code=0
  if is_x86; then pi4=(env PI5_CPU=cortex-a72 tools/pi5 cpu); fi
  export DRUPE_TEST_GPU=0
  build_for_arm
  run_tests "${arm_cargo[@]}" test --locked --lib --no-default-features -- backend::
  run_tests "${arm_cargo[@]}" test --locked --test suite -- "${kernel_tests[@]}"
  # This is the only build without MPI.
  OMPI_COMM_WORLD_SIZE=4 "${pi4[@]}" "$arm_drupe" train -o "$scratch/m.drupe" 2>"$scratch/mpi.log" || code=$?
  if ((code != 1)) || ! grep -q -e '--features cluster' "$scratch/mpi.log"; then
    fail "one of several copies without MPI gave status $code: $(cat "$scratch/mpi.log")"
  fi
  show "${pi4[@]}" "$arm_drupe" train --steps 2 -o "$scratch/m.drupe"
  show "${pi4[@]}" "$arm_drupe" bench --quick --device cpu --board pi4
  [[ -s $scratch/m.drupe ]] || fail "training wrote no model"
}

stage_v3d() {
  local drupe flags=(--device gpu --no-fallback)
  is_x86 || is_pi || fail "the V3D driver needs a Pi, or an x86-64 machine to emulate one"
  command -v python3 >/dev/null || install_packages python3
  build_for_arm
  drupe=(env XDG_CACHE_HOME="$scratch/cache" PI5_CACHE="$(pi5_cache)")
  if is_pi; then
    use_driver broadcom
    drupe+=("$arm_drupe")
  else
    drupe+=(tools/pi5 gpu "$arm_drupe")
    # Nothing executes there, so there is no result to verify, and a run that wants one has to fail.
    local code=0
    show "${drupe[@]}" train --model mlp --steps 0 -o "$scratch/mlp.drupe" --device cpu
    show "${drupe[@]}" run "$scratch/mlp.drupe" digits "${flags[@]}" 2>"$scratch/dropped.log" || code=$?
    if ((code != 1)) || ! grep -a 'dropped work' "$scratch/dropped.log"; then
      fail "a GPU that executes nothing gave status $code: $(cat "$scratch/dropped.log")"
    fi
    flags+=(--board pi5 --no-verify)
  fi
  validated show tools/v3d_report --max-jobs 28 "${drupe[@]}" bench cnn --train "${flags[@]}"
  show tools/v3d_report --only-spills --max-jobs 12 "${drupe[@]}" bench mlp --train "${flags[@]}"
  show tools/v3d_report --only-spills "${drupe[@]}" bench tests/fixtures/models/front_end.pt2 "${flags[@]}"
}

# Prints the path of an sshd. Debian's package would start a server for good, so it is only unpacked.
find_sshd() {
  local sshd=/usr/sbin/sshd
  if [[ ! -x $sshd ]]; then
    install_packages libwrap0 openssh-client
    (cd "$scratch" && { apt-get download -qq openssh-server || { as_root apt-get update -qq && apt-get download -qq openssh-server; }; }) >&2
    dpkg-deb --extract "$scratch"/openssh-server_*.deb "$scratch/openssh"
    sshd=$scratch/openssh$sshd
  fi
  # Started by root, it drops its rights to this user, in this folder.
  if ((EUID == 0)); then
    id sshd &>/dev/null || useradd --system --no-create-home --shell /usr/sbin/nologin sshd
    mkdir -p /run/sshd
  fi
  echo "$sshd"
}

stage_deploy() {
  is_x86 || fail "this stage deploys to an emulated Pi, and needs an x86-64 machine"
  install_packages openssh-client python3 openmpi-bin
  build_for_arm
  SSHD=$(find_sshd)
  SSHD=$SSHD ARM_DRUPE=$arm_drupe PI5_CACHE=$(pi5_cache) show python3 tests/deploy.py
}
