# shellcheck shell=bash
# The lint stage of tools/check.

python_linters=(ruff==0.17.8 mypy==2.5.0)
linters=${XDG_CACHE_HOME:-$HOME/.cache}/drupe/linters

install_python_linters() {
  [[ $(cat "$linters/installed" 2>/dev/null) == "${python_linters[*]}" ]] && "$linters/bin/mypy" -V &>/dev/null && return
  python3 -c 'import ensurepip' 2>/dev/null || install_packages python3-venv
  python3 -m venv --clear "$linters"
  show "$linters/bin/pip" install --quiet --disable-pip-version-check "${python_linters[@]}"
  echo "${python_linters[*]}" >"$linters/installed"
}

install_rust_linters() {
  cargo fmt --version &>/dev/null && cargo clippy --version &>/dev/null && return
  if command -v rustup >/dev/null; then
    show rustup component add rustfmt clippy
  else
    install_packages rustfmt-web rust-web-clippy
  fi
}

# The project's files, new ones included. A source archive has no git to ask.
project_files() {
  if [[ -e .git ]]; then
    git -c safe.directory="$PWD" ls-files -z --cached --others --exclude-standard
  else
    find . \( -name target -o -name '.*_cache' \) -prune -o -type f -printf '%P\0'
  fi
}

# Prints each file that has the extension $1, or a shebang line that matches $2.
scripts() {
  local file
  project_files | while IFS= read -r -d '' file; do
    [[ -f $file ]] || continue
    if [[ $file == *."$1" ]] || head -c 100 "$file" | sed -n 1p | grep -aE "^#!.*\b$2\b" >/dev/null; then
      echo "$file"
    fi
  done
}

lint_shell() {
  local files
  install_packages shellcheck
  mapfile -t files < <(scripts sh '(ba|da)?sh')
  show shellcheck --external-sources "${files[@]}"
}

lint_python() {
  local files file folder
  install_python_linters
  mapfile -t files < <(scripts py 'python3?')
  show "$linters/bin/ruff" check "${files[@]}"
  show "$linters/bin/ruff" format --check "${files[@]}"
  # A folder at a time: scripts import their neighbours, and two folders may use the same name.
  dirname "${files[@]}" | sort -u | grep -Ev '^tests(/|$)' | while IFS= read -r folder; do
    local neighbours=()
    for file in "${files[@]}"; do
      [[ $(dirname "$file") != "$folder" ]] || neighbours+=("$file")
    done
    show "$linters/bin/mypy" "${neighbours[@]}"
  done
}

stage_lint() {
  local feature
  [[ $(project_files | grep -zc '^[^.].*/Cargo\.toml$') == 0 ]] || fail "a second crate would break cargo install --git"
  lint_shell
  lint_python
  install_rust_linters
  show cargo fmt --check
  show rustfmt --check --edition 2024 .fuzz/parsers.rs
  install_packages libopenmpi-dev libclang-dev
  show cargo clippy --locked --all-targets --all-features -- -D warnings
  # Each other feature takes in one or all of these.
  for feature in "" vulkan import data; do
    show cargo clippy --locked --lib --no-default-features --features "$feature" -- -D warnings
  done
  show cargo clippy --manifest-path .fuzz/Cargo.toml -- -D warnings
  RUSTDOCFLAGS="-D warnings" show cargo doc --locked --lib --no-deps --all-features
  show tools/api
  if is_x86; then
    tools/pi5 setup
    show tools/pi5 cargo clippy --locked --all-targets -- -D warnings
  fi
}
