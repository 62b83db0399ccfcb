"""Build the C++ extension for another system, and run the kernels' tests on it under an emulator.

Usage: cross_check.py arm|windows [arguments for pytest]. CXX names another compiler than Debian's GCC.
"""

import os
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BUILD = runpy.run_path(str(ROOT / "kernels" / "build_cpu.py"))
SERVER = ROOT / "tests" / "stacks" / "foreign_server.py"
SELECTED = [f"@{ROOT / '.ci' / 'cross_tests.txt'}"]


def run(*command: object, **environment: str) -> None:
    if status := subprocess.run(list(map(str, command)), cwd=ROOT, env=os.environ | environment).returncode:
        raise SystemExit(f"{command[0]} ended with status {status}")


def python_for(platform: str) -> Path:
    home = ROOT / "build" / f"python-{platform}"
    if not home.exists():
        packages = "-c", "conda-forge", "python=3.10"
        run("micromamba", "create", "-qy", "-p", home, "--platform", platform, *packages)
    return home


def compiler(default: str) -> list[str]:
    return shlex.split(os.environ.get("CXX", default))


def build(command: list[str], tested: str) -> None:
    """Only the instruction set that will run is optimised, which is what takes the time."""
    sources = [Path(part) for part in command if part.endswith(".cpp")]
    others = {source.stem for source in sources} & {"portable", "neon", "avx2", "avx512"} - {tested}
    folder = Path(command[command.index("-o") + 1]).parent
    options = [part for part in command[: command.index(str(sources[0]))] if part != "-shared"]
    for source in sources:
        if source.stem in others:
            run(*options, "-O0", "-Dalways_inline=unused", "-c", source, "-o", folder / f"{source.stem}.o")
            command[command.index(str(source))] = str(folder / f"{source.stem}.o")
    run(*command)


def test(python: list[object], library: Path, instruction_set: str, **environment: str) -> None:
    server = shlex.join(map(str, [*python, "-I", SERVER, library]))
    pytest = sys.executable, "-m", "pytest", "-q", "-p", "tests.stacks.foreign", *(sys.argv[2:] or SELECTED)
    run(*pytest, TORCH_ESN_FOREIGN=server, TORCH_ESN_INSTRUCTION_SET=instruction_set, **environment)


def arm() -> None:
    home = python_for("linux-aarch64")
    library = home / "_native.abi3.so"
    gcc = [*compiler("aarch64-linux-gnu-g++"), "-fPIC"]
    build(BUILD["command"](gcc, home / "include" / "python3.10", library), "neon")
    test(["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", home / "bin" / "python3.10"], library, "neon")


def windows() -> None:
    home = python_for("win-64")
    shutil.rmtree(home / "lib", ignore_errors=True)  # micromamba's, which Wine would take for Python's Lib
    library = home / "_native.pyd"
    build(BUILD["windows_command"](compiler("x86_64-w64-mingw32-g++-posix"), home, library), "avx2")
    quiet = {"WINEDEBUG": "-all", "WINEDLLOVERRIDES": "mscoree,mshtml="}  # no offer to install .NET or Gecko
    test(["wine", home / "python.exe"], library, "avx2", WINEPREFIX=str(ROOT / "build" / "wine"), **quiet)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in ("arm", "windows"):
        raise SystemExit(__doc__)
    {"arm": arm, "windows": windows}[sys.argv[1]]()
