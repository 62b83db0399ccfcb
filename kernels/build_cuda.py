"""Compile the CUDA kernels. `python kernels/build_cuda.py` does so in a checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

SOURCE = Path(__file__).resolve().parent / "torch_esn_kernels" / "cuda" / "persistent.cu"
LIBRARY = "libpersistent.so"

# Machine code also serves the later minor versions of its family. Other cards compile the embedded PTX.
_ARCHITECTURES = (75, 80, 90, 100, 120)


def find_nvcc() -> str | None:
    """The nvcc of CUDA_HOME, else the one on the PATH, else the one in the usual place."""
    home = os.environ.get("CUDA_HOME")
    candidates = [f"{home}/bin/nvcc"] if home else []
    return next(filter(None, map(shutil.which, [*candidates, "nvcc", "/usr/local/cuda/bin/nvcc"])), None)


def command(nvcc: str, library: Path) -> list[str]:
    """The call that builds `library` for every architecture of ours that this nvcc knows."""
    known = _run([nvcc, "--list-gpu-arch"]).split()
    numbers = [number for number in _ARCHITECTURES if f"compute_{number}" in known]
    # The kernels use nothing newer than the oldest architecture, and one PTX for all halves the build's time.
    ptx, machines = f"compute_{min(numbers)}", ",".join(f"sm_{number}" for number in numbers)
    return [
        nvcc,
        *("-O3", "-std=c++17", "--shared", "--cudart=static", "-Xcompiler=-fPIC,-fvisibility=hidden"),
        f"-gencode=arch={ptx},code=[{machines},{ptx}]",
        *(str(SOURCE), "-o", str(library)),
    ]


def build(package_dir: Path) -> Path | None:
    """Build the library in `package_dir` and give its path; None without nvcc, or if the build fails."""
    nvcc = find_nvcc()
    if nvcc is None or sys.platform != "linux":
        return None
    library = package_dir / LIBRARY
    try:
        package_dir.mkdir(parents=True, exist_ok=True)
        library.unlink(missing_ok=True)  # a failed build must not leave an older one in use
        _run(command(nvcc, library))
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        details = getattr(error, "stderr", None) or error
        print(
            f"torch_esn: the CUDA kernel was not built, so GPUs will use Triton: {details}", file=sys.stderr
        )
        return None
    return library


def _run(arguments: list[str]) -> str:
    return subprocess.run(arguments, check=True, capture_output=True, text=True, timeout=900).stdout


if __name__ == "__main__":
    built = build(SOURCE.parent)
    if built is None:
        sys.exit("nothing was built: this needs Linux and a working nvcc")
    print(built)
