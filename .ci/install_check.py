"""Install the committed tree in each way that users do, and run the README's code outside the checkout.

Usage: install_check.py [wheel] [sdist] [git]. The default is all three.
"""

import os
import re
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL))
PROBE = """
import os, torch_esn, torch_esn_kernels
for package in (torch_esn, torch_esn_kernels):
    assert package.__file__.startswith(os.environ["PYTHONPATH"]), package.__file__
    assert os.path.exists(os.path.join(package.__path__[0], "py.typed"))
print(torch_esn.last_backend())
"""
CUDA_PROBE = """
from torch_esn_kernels.cuda import library
assert not isinstance(library.load(), str), library.load()
"""
HAS_NVCC = sys.platform == "linux" and runpy.run_path(str(ROOT / "kernels" / "build_cuda.py"))["find_nvcc"]()


def python(*arguments: object, **options: object) -> subprocess.CompletedProcess:
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    if done.returncode:
        raise SystemExit(f"{arguments[:3]} failed:\n{done.stdout}\n{done.stderr}")
    return done


def check_command(script: Path, **options: object) -> None:
    sales = "month,sales\n" + "".join(f"2024-{month:02},7\n" for month in range(1, 13))
    done = python(script, "forecast", "-", "--horizon", 1, input=sales, **options)
    if not done.stdout.startswith("time,forecast,lower,upper\n2025-01-01,7,"):
        raise SystemExit(f"torch-esn forecast must continue a constant, got:\n{done.stdout}")


def check(name: str, source: object, backend: str = "cpu", **build_environment: str) -> None:
    with tempfile.TemporaryDirectory() as target, tempfile.TemporaryDirectory() as elsewhere:
        install = ("-m", "pip", "install", "--no-deps", "--no-cache-dir", "--target", target, source)
        python(*install, env=os.environ | build_environment)
        installed = {"cwd": elsewhere, "env": os.environ | {"PYTHONPATH": target}}
        done = python("-c", EXAMPLE + PROBE, **installed)
        check_command(Path(target, "bin", "torch-esn"), **installed)
        if backend == "cpu" and HAS_NVCC:
            python("-c", CUDA_PROBE, **installed)
    found = done.stdout.split()[-1], done.stderr.count("back end")
    if found != (backend, int(backend != "cpu")):
        raise SystemExit(
            f"{name}: expected the {backend} back end, got (back end, warnings) {found}\n{done.stderr}"
        )
    print(f"{name}: the examples and torch-esn forecast run on the {backend} back end", flush=True)


# The wheel was compiled from the sdist, so the other two routes can show the install without a compiler.
NO_COMPILER = {"CC": "false", "CXX": "false", "NVCC_CCBIN": "false"}
routes = sys.argv[1:] or ["wheel", "sdist", "git"]
if "wheel" in routes:
    (wheel,) = ROOT.glob(f"dist/*-cp310-abi3-{'manylinux' if sys.platform == 'linux' else ''}*.whl")
    # With no index, this fails unless the packages that are installed already will do.
    python("-m", "pip", "install", "--dry-run", "--no-index", wheel)
    check(wheel.name, wheel)
if "sdist" in routes:
    check("sdist, with no compiler", next(ROOT.glob("dist/*.tar.gz")), "reference", **NO_COMPILER)
if "git" in routes:
    check("git URL, with no compiler", f"git+{ROOT.as_uri()}", "reference", **NO_COMPILER)
