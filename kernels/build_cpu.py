"""How the C++ kernels are compiled: the flags for setuptools, and the whole call where it cannot make one."""

import subprocess
from pathlib import Path

SOURCES = Path(__file__).resolve().parent / "torch_esn_kernels" / "cpu" / "src"

# No -march: the instruction set is picked at run time. No contraction: every path must round alike.
FLAGS = ["-std=c++17", "-O3", "-g0", "-pthread", "-fvisibility=hidden", "-fno-wrapv", "-ffp-contract=off"]


def command(compiler: list[str], headers: Path, library: Path) -> list[str]:
    """The call of GCC or Clang that builds the extension as `library`, given Python's `headers`."""
    sources = sorted(map(str, SOURCES.glob("*.cpp")))
    return [*compiler, *FLAGS, "-DNDEBUG", "-shared", f"-I{headers}", *sources, "-o", str(library)]


def windows_command(compiler: list[str], python_home: Path, library: Path) -> list[str]:
    """The same for mingw-w64. The result needs only python3.dll and the libraries of Windows itself."""
    options = ["-DMS_WIN64", "-static", "-s", str(python_home / "libs" / "python3.lib")]
    version = subprocess.run([*compiler, "--version"], check=True, capture_output=True, text=True).stdout
    if "clang" not in version:
        # On Windows, GCC spills AVX vectors as if the stack were aligned for them, which it is not.
        options.append("-Wa,-muse-unaligned-vector-move")
    return [*command(compiler, python_home / "include", library), *options]
