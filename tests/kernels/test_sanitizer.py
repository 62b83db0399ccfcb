"""The property tests again, on a build of the extension that AddressSanitizer watches.

The build is the portable one with vectors as wide as AVX-512's: the sanitizer cannot see into intrinsics.
"""

import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

from tests.kernels.cases import ROOT

SOURCES = ROOT / "kernels" / "torch_esn_kernels" / "cpu" / "src"

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("g++"), reason="needs g++ on Linux"
)

PROGRAM = """
import importlib.util, sys

spec = importlib.util.spec_from_file_location("torch_esn_kernels.cpu._native", sys.argv[1])
sys.modules[spec.name] = importlib.util.module_from_spec(spec)

import pytest
from tests.kernels.cases import make_network, make_operands
from torch_esn_kernels import cpu

assert cpu.instruction_sets() == ("portable",)
assert pytest.main(["-qxs", "-p", "no:cacheprovider", *sys.argv[2:]]) == 0

print("Now a state that is too short.", file=sys.stderr, flush=True)
network, input, state, *_ = make_operands("recurrence", make_network(37), batch=2, steps=1)
cpu.recurrence(network, input, state[:1].clone())
"""


def build(library):
    sources = [path for path in SOURCES.glob("*.cpp") if not path.name.startswith("avx")]
    flags = "-std=c++17 -O0 -g1 -shared -fPIC -pthread -Wno-psabi -fsanitize=address"
    # Forced inlining would take most of the compile time.
    defines = [
        "-DESN_PORTABLE_ONLY",
        "-DESN_VECTOR_BYTES=64",
        "-Dalways_inline=unused",
        f"-I{sysconfig.get_path('include')}",
    ]
    subprocess.run(["g++", *flags.split(), *defines, *sources, "-o", library], check=True)
    return library


def test_only_a_deliberate_overrun_is_reported(tmp_path):
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    environment = {
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0:symbolize=0",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    tests = [
        *(
            f"tests/kernels/test_{name}.py"
            for name in ("properties", "pooling", "carry", "program", "circuits", "arrays")
        ),
        "-k",
        "extension",
    ]
    result = subprocess.run(
        [sys.executable, "-c", PROGRAM, build(tmp_path / "_native.so"), *tests],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    during, marker, after = result.stderr.partition("Now a state that is too short.")
    assert marker and "AddressSanitizer" not in during, result.stdout[-3000:] + during[:5000]
    assert "AddressSanitizer: heap-buffer-overflow" in after
