"""Builds a Rust program for a Raspberry Pi, and checks that Raspberry Pi OS can run it."""

import json
import os
import platform
import re
import shlex
import shutil
import struct
import subprocess
from pathlib import Path

from common import CACHE

TARGET = "aarch64-unknown-linux-gnu"
DRUPE = Path(__file__).resolve().parent.parent
# Raspberry Pi OS Bookworm's C library, and a Pi 5's pages.
NEWEST_GLIBC = (2, 36)
PAGE = 16 << 10
MPI_PACKAGES = ["libopenmpi-dev:arm64", "libopenmpi3:arm64"]


class Refusal(Exception):
    """A fault that the user can mend. Its message says how."""


def has_library(rustc: str, crate: Path) -> bool:
    """Whether a compiler has the standard library for the Pi. A crate may pin its own toolchain."""
    if not shutil.which(rustc):
        return False
    command = [rustc, "--print", "target-libdir", "--target", TARGET]
    folder = subprocess.run(command, cwd=crate, capture_output=True, text=True, check=False).stdout.strip()
    return bool(folder) and any(Path(folder).glob("libstd-*.rlib"))


def toolchain(crate: Path) -> dict[str, str]:
    """The environment in which `cargo` builds for the Pi: rustup's if it can be had, else Debian's."""
    environment, packages = dict(os.environ), []
    if platform.machine() != "aarch64":
        environment.setdefault("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER", "aarch64-linux-gnu-gcc")
        if not shutil.which("aarch64-linux-gnu-g++"):
            packages.append("g++-aarch64-linux-gnu")
    if not has_library("rustc", crate) and shutil.which("rustup"):
        subprocess.run(["rustup", "target", "add", TARGET], cwd=crate, capture_output=True, check=False)
    if not has_library("rustc", crate):
        environment["PATH"] = "/usr/bin" + os.pathsep + environment.get("PATH", "")
        environment["RUSTC"] = "/usr/bin/rustc"
        if not (has_library("/usr/bin/rustc", crate) and shutil.which("/usr/bin/cargo")):
            packages += ["rustc-web", "cargo-web", "libstd-rust-web-dev:arm64"]
    if packages:
        first = "sudo dpkg --add-architecture arm64 && sudo apt update && " if "rustc-web" in packages else ""
        why = f"`rustup target add {TARGET}` gave no library, so Debian's is needed. " if first else ""
        raise Refusal(f"a cross compiler is missing. {why}Run: {first}sudo apt install {' '.join(packages)}")
    return environment


def open_mpi() -> dict[str, str]:
    """The environment in which the `mpi` crate finds Open MPI for the Pi."""
    is_native = platform.machine() == "aarch64"
    wanted = ["libclang-dev", "libopenmpi-dev" if is_native else "pkg-config"]
    status = subprocess.run(
        ["dpkg-query", "-W", "-f", "${db:Status-Status} ", *wanted], capture_output=True, check=False
    )
    if status.stdout.split() != [b"installed"] * 2:
        raise Refusal(f"a build for a cluster needs more. Run: sudo apt install {' '.join(wanted)}")
    if is_native:
        return {}
    root = CACHE / "openmpi-arm64"
    description, libraries = root / "ompi.pc", root / "usr/lib/aarch64-linux-gnu"
    if not description.is_file():
        # Unpacked and not installed, as they would displace this machine's own.
        root.mkdir(parents=True, exist_ok=True)
        if subprocess.run(["apt-get", "download", "-qq", *MPI_PACKAGES], cwd=root, check=False).returncode != 0:
            raise Refusal(
                "Open MPI for the Pi cannot be had. Run: sudo dpkg --add-architecture arm64 && sudo apt update"
            )
        for package in root.glob("*.deb"):
            subprocess.run(["dpkg-deb", "--extract", package, root], check=True)
            package.unlink()
        include, lib = (shlex.quote(str(libraries / "openmpi" / folder)) for folder in ("include", "lib"))
        description.write_text(
            f"Name: ompi\nDescription: Open MPI\nVersion: 4\nCflags: -I{include}\nLibs: -L{lib} -lmpi\n"
        )
    return {
        "MPI_PKG_CONFIG": str(description),
        "PKG_CONFIG_ALLOW_CROSS": "1",
        # Open MPI's own dependencies are on the board.
        "CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUSTFLAGS": "-Clink-arg=-Wl,--allow-shlib-undefined",
    }


def build(crate: Path, name: str | None = None, flags: tuple[str, ...] = (), with_mpi: bool = False) -> Path:
    """Builds the crate in a folder for release, stripped, and returns its program."""
    if not (crate / "Cargo.toml").is_file():
        raise Refusal(f"{crate} has no Cargo.toml; name a crate's folder")
    environment = toolchain(crate) | (open_mpi() if with_mpi else {})
    environment.setdefault("CARGO_PROFILE_RELEASE_STRIP", "symbols")
    command = ["cargo", "build", "--release", "--target", TARGET, "--message-format=json-render-diagnostics", *flags]
    command += [f"--bin={name}"] if name else []
    command += ["--locked"] if crate.resolve() == DRUPE else []
    built = subprocess.run(command, cwd=crate, env=environment, stdout=subprocess.PIPE, text=True, check=False)
    if built.returncode != 0:
        raise Refusal("the build failed; its errors are above")
    messages = (json.loads(line) for line in built.stdout.splitlines() if line.startswith("{"))
    programs = [Path(message["executable"]) for message in messages if message.get("executable")]
    if len(programs) != 1:
        names = ", ".join(program.name for program in programs) or "none"
        raise Refusal(f"the crate must have one program, and has {names}; choose with --bin")
    return programs[0]


def check(program: Path) -> None:
    """Refuses a program that would not start on a Pi."""
    data = program.read_bytes()
    if data[:6] != b"\x7fELF\x02\x01" or data[18:20] != b"\xb7\x00":
        raise Refusal(f"{program} is not a program for 64-bit ARM Linux; build it for {TARGET}")
    try:
        (start,), (size, count) = struct.unpack_from("<Q", data, 32), struct.unpack_from("<HH", data, 54)
        segments = [struct.unpack_from("<IIQQQQQQ", data, start + number * size) for number in range(count)]
    except (struct.error, OverflowError) as cause:
        raise Refusal(f"{program} is damaged; build it again") from cause
    loaded = [segment for segment in segments if segment[0] == 1]
    if any(offset + length > len(data) for _, _, offset, _, _, length, _, _ in loaded):
        raise Refusal(f"{program} is cut short; build it again")
    if any(align < PAGE or (offset - address) % PAGE for _, _, offset, address, _, _, _, align in loaded):
        raise Refusal(f"{program} is not aligned for a Pi 5's 16 KiB pages; link it with -z max-page-size=65536")
    # The names of the versions that it needs lie among its dynamic symbols' names.
    needed = max(((int(a), int(b)) for a, b in re.findall(rb"\0GLIBC_(\d+)\.(\d+)(?=[.\d]*\0)", data)), default=(0, 0))
    if needed > NEWEST_GLIBC:
        versions = [".".join(map(str, version)) for version in (needed, NEWEST_GLIBC)]
        raise Refusal(f"{program} needs glibc {versions[0]}, and Raspberry Pi OS has {versions[1]}; build on Debian 12")
