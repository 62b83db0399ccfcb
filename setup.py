"""Builds the native kernels. Both are optional: without a compiler, the package runs on plain torch."""

import runpy
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNELS = Path("kernels")
CPU_SOURCES = KERNELS / "torch_esn_kernels" / "cpu" / "src"

# No -march: the instruction set is picked at run time. No contraction: every path must round alike.
COMPILE_FLAGS = [
    "-std=c++17",
    "-O3",
    "-g0",
    "-pthread",
    "-fvisibility=hidden",
    "-fno-wrapv",
    "-ffp-contract=off",
]


class BuildKernels(build_ext):
    """Builds the C++ extension, then the CUDA library where there is an nvcc."""

    def run(self) -> None:
        super().run()
        root = KERNELS if self.inplace or self.editable_mode else Path(self.build_lib)
        build_cuda = runpy.run_path(str(KERNELS / "build_cuda.py"))["build"]
        build_cuda(root.resolve() / "torch_esn_kernels" / "cuda")


if __name__ == "__main__":
    setup(
        ext_modules=[
            Extension(
                "torch_esn_kernels.cpu._native",
                sources=sorted(path.as_posix() for path in CPU_SOURCES.glob("*.cpp")),
                depends=sorted(path.as_posix() for path in CPU_SOURCES.glob("*.h")),
                extra_compile_args=COMPILE_FLAGS,
                extra_link_args=["-pthread"],
                libraries=["dl"] if sysconfig.get_platform().startswith("linux") else [],
                py_limited_api=True,
                optional=True,
            )
        ],
        cmdclass={"build_ext": BuildKernels},
        options={"bdist_wheel": {"py_limited_api": "cp310"}},
    )
