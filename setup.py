"""Builds the native kernels. Both are optional: without a compiler, the package runs on plain torch."""

import os
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

KERNELS = Path("kernels")
CPU_SOURCES = KERNELS / "torch_esn_kernels" / "cpu" / "src"
BUILD_CPU = runpy.run_path(str(KERNELS / "build_cpu.py"))
BUILD_CUDA = runpy.run_path(str(KERNELS / "build_cuda.py"))
# Free-threaded Python has no stable ABI, so there the extension serves one version.
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")


class BuildKernels(build_ext):
    """Builds the C++ extension, then the CUDA library where there is an nvcc."""

    def run(self) -> None:
        super().run()
        root = KERNELS if self.inplace or self.editable_mode else Path(self.build_lib)
        BUILD_CUDA["build"](root.resolve() / "torch_esn_kernels" / "cuda")

    def build_extension(self, extension: Extension) -> None:
        # What an earlier build left may be of another compiler, or of older sources if this one fails.
        library = Path(self.get_ext_fullpath(extension.name))
        library.unlink(missing_ok=True)
        if sys.platform != "win32":
            return super().build_extension(extension)
        # setuptools would call MSVC, which lacks the vector extensions that the kernels are written in.
        named = os.environ.get("CXX", "g++")
        compiler = [named] if shutil.which(named) else shlex.split(named, posix=False)
        library.parent.mkdir(parents=True, exist_ok=True)
        try:
            subprocess.run(BUILD_CPU["windows_command"](compiler, Path(sys.base_prefix), library), check=True)
        except (OSError, subprocess.SubprocessError) as error:
            raise CompileError(f"it needs the g++ or clang++ of mingw-w64: {error}") from error


if __name__ == "__main__":
    setup(
        ext_modules=[
            Extension(
                "torch_esn_kernels.cpu._native",
                sources=sorted(path.as_posix() for path in CPU_SOURCES.glob("*.cpp")),
                depends=sorted(path.as_posix() for path in CPU_SOURCES.glob("*.h")),
                extra_compile_args=BUILD_CPU["FLAGS"],
                extra_link_args=["-pthread"],
                libraries=["dl"] if sys.platform == "linux" else [],
                py_limited_api=STABLE_ABI,
                optional=True,
            )
        ],
        cmdclass={"build_ext": BuildKernels},
        options={"bdist_wheel": {"py_limited_api": "cp310"}} if STABLE_ABI else {},
    )
