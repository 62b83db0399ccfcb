"""The CUDA source: built by nvcc, and run on the CPU under the sanitizers."""

import ctypes
import functools
import os
import re
import runpy
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from tests.gpu.support import DAMAGE, SHIM, SOURCE, assert_agrees, compile_with_shim, damaged, without_gpu
from torch_esn_kernels import cuda, shapes
from torch_esn_kernels.cuda import library
from torch_esn_kernels.self_check import example, moved

build_cuda = runpy.run_path(str(Path(__file__).parents[2] / "kernels" / "build_cuda.py"))

# Empty, short and long rows. In the first, threads loop over the channels; in the second, over the rows.
UNEVEN = example([0, 70, *(row % 5 for row in range(68))], batch=2, steps=3, channels=34, outputs=5)
LARGE = example([12] * 529 + [70], batch=1, steps=2, outputs=1)
TWO_GROUPS = example([0, 70, *(row % 5 for row in range(38))], batch=9, steps=3)
CARRYING = TWO_GROUPS.with_carry([2, 0, 70, *(row % 3 for row in range(37))])
BARRIERS = {
    number: "grid" if "grid" in line else "block"
    for number, line in enumerate(SOURCE.read_text().splitlines(), 1)
    if re.search(r"__syncthreads|\.sync\(", line)
}


def in_shape(shape):
    return SimpleNamespace(recurrence=functools.partial(cuda.recurrence, shape=shape))


@pytest.fixture
def load_from(monkeypatch):
    def load(path):
        monkeypatch.setattr(library, "PATH", path)
        return library.load.__wrapped__()

    return load


@pytest.mark.skipif(build_cuda["find_nvcc"]() is None, reason="needs nvcc")
def test_nvcc_builds_a_library_that_loads_and_needs_no_torch(tmp_path, monkeypatch, load_from):
    monkeypatch.setenv(
        "NVCC_APPEND_FLAGS",
        "-Werror=all-warnings -Xptxas=--warn-on-spills,--warn-on-local-memory-usage,--warning-as-error",
    )
    built = build_cuda["build"](tmp_path)
    assert built == tmp_path / library.PATH.name
    assert load_from(built).esn_error_text(1) == b"invalid argument"
    assert not re.search("libtorch|libc10|libcudart", subprocess.check_output(["ldd", built], text=True))


def test_a_failed_build_leaves_no_library(tmp_path, monkeypatch, capsys, load_from):
    nvcc, stale = tmp_path / "bin" / "nvcc", tmp_path / library.PATH.name
    nvcc.parent.mkdir()
    nvcc.write_text("#!/bin/sh\necho no host compiler >&2\nexit 1\n")
    nvcc.chmod(0o755)
    stale.write_text("an older build")
    assert "does not load" in load_from(stale)
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    assert build_cuda["build"](tmp_path) is None
    assert "no host compiler" in capsys.readouterr().err
    assert "was not built" in load_from(stale)


@without_gpu
def test_cuda_errors_are_raised(cuda_backend):
    too_large = example([0] * 5000, batch=1, steps=1)
    assert not cuda.takes("recurrence", shapes.SINGLE, too_large.network)
    with pytest.raises(RuntimeError, match="CUDA error 1: invalid argument"):
        cuda.recurrence(*too_large.arguments("recurrence"))


def shim_count(name):
    return ctypes.c_int.in_dll(library.load(), name).value


@without_gpu
def test_shared_memory_is_allowed_once_and_not_at_each_launch(cuda_backend):
    needs_more_than_the_default = example([0] * 3500, batch=1, steps=1)
    assert_agrees(cuda, "recurrence", needs_more_than_the_default.arguments("recurrence"))
    before = shim_count("shim_attributes_set")
    cuda.generate(*UNEVEN.arguments("generate"))
    assert shim_count("shim_attributes_set") == before > 0


@without_gpu
@pytest.mark.parametrize(
    ("function", "shape", "expected"),
    [("recurrence", shapes.SINGLE, 1), ("recurrence", shapes.SPREAD, 1), ("generate", shapes.SINGLE, 3)],
)
def test_the_barriers_of_a_step(cuda_backend, function, shape, expected):
    def barriers(steps):
        before = shim_count("shim_barriers")
        getattr(cuda, function)(*example([1] * 9 + [70], 1, steps).arguments(function), shape=shape)
        return shim_count("shim_barriers") - before

    assert barriers(3) - barriers(2) == expected


@without_gpu
def test_a_grid_that_cannot_run_at_once_is_an_error(cuda_backend, monkeypatch):
    monkeypatch.setattr(shapes, "multiprocessors", lambda device: 3)
    with pytest.raises(RuntimeError, match="CUDA error 3"):
        cuda.recurrence(*TWO_GROUPS.arguments("recurrence"), shape=shapes.SPREAD)


@pytest.fixture(scope="module")
def replayer(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replay")

    @functools.cache
    def built(sanitizer):
        flags = ("-g1", f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all")
        return compile_with_shim(SHIM / "replay.cpp", folder / sanitizer, *flags)

    return built


@pytest.fixture
def sanitized(replayer, monkeypatch, tmp_path):
    """Send the launcher's calls to a program that was built with a sanitizer."""

    def run(program, device, numbers, arrays):
        tensors = [arrays.get(name) for name in library._ARRAYS.split()]
        contents = [b"" if tensor is None else tensor.numpy().tobytes() for tensor in tensors]
        record = tmp_path / "problem"
        sized = (len(content).to_bytes(8, "little") + content for content in contents)
        record.write_bytes(bytes(library._Problem(**numbers)) + b"".join(sized))
        environment = os.environ | {"TSAN_OPTIONS": "halt_on_error=1:atexit_sleep_ms=0"}
        result = subprocess.run(
            [program, record], capture_output=True, text=True, env=environment, timeout=120
        )
        assert result.returncode == 0, result.stderr
        with record.open("rb") as file:
            for tensor, before in zip(tensors, contents, strict=True):
                if (after := file.read(len(before))) != before:
                    tensor.copy_(torch.frombuffer(bytearray(after), dtype=tensor.dtype).view(tensor.shape))

    monkeypatch.setattr(shapes, "multiprocessors", lambda device: 2)
    return lambda sanitizer: monkeypatch.setattr(library, "run", functools.partial(run, replayer(sanitizer)))


@pytest.mark.parametrize("sanitizer", ["thread", "address,undefined"])
@pytest.mark.parametrize("function", ["recurrence", "generate"])
def test_clean_under_the_sanitizers(sanitized, sanitizer, function):
    sanitized(sanitizer)
    for operands, dtype in [(UNEVEN, torch.float32), (LARGE, torch.float64)]:
        assert_agrees(cuda, function, operands.arguments(function), dtype, "cpu")


@pytest.mark.parametrize("sanitizer", ["thread", "address,undefined"])
def test_a_spread_run_is_clean_under_the_sanitizers(sanitized, sanitizer):
    sanitized(sanitizer)
    for shape, dtype in [(shapes.SPREAD, torch.float64), (shapes.SPREAD_WIDE, torch.float32)]:
        assert_agrees(in_shape(shape), "recurrence", TWO_GROUPS.arguments("recurrence"), dtype, "cpu")


@pytest.mark.parametrize("sanitizer", ["thread", "address,undefined"])
def test_a_carry_is_clean_under_the_sanitizers(sanitized, sanitizer):
    sanitized(sanitizer)
    assert_agrees(cuda, "generate", CARRYING.arguments("generate"), device="cpu")
    for shape in (shapes.SINGLE, shapes.SPREAD_WIDE):
        assert_agrees(in_shape(shape), "recurrence", CARRYING.arguments("recurrence"), device="cpu")
    for damage in [("columns", -1, 40), ("row_starts", 40, -(2**31)), ("row_starts", 43, 2**31 - 1)]:
        assert cuda.recurrence(*damaged(CARRYING, *damage).arguments("recurrence")).final.isnan().any()


@pytest.mark.parametrize("shape", [shapes.SINGLE, shapes.SPREAD_WIDE], ids=lambda shape: shape.name)
def test_damage_leads_nowhere_out_of_bounds(sanitized, shape):
    sanitized("address,undefined")
    for damage in DAMAGE:
        operands = moved(damaged(UNEVEN, *damage), "cpu", torch.float32)
        assert cuda.recurrence(*operands.arguments("recurrence"), shape=shape).final.isnan().any(1).all()
    overlong = UNEVEN._replace(lengths=torch.tensor([-7, 2**40]))
    assert_agrees(in_shape(shape), "recurrence", overlong.arguments("recurrence"), device="cpu")
    for starts in ([-(2**63), 5], [2**63 - 1, 6]):
        cuda.recurrence(*UNEVEN.arguments("recurrence"), starts=torch.tensor(starts), shape=shape)


@pytest.mark.parametrize("line", BARRIERS)
def test_dropping_any_barrier_is_a_race(sanitized, monkeypatch, line):
    sanitized("thread")
    monkeypatch.setenv("DROP_BARRIER", str(line))
    with pytest.raises(AssertionError, match="ThreadSanitizer: data race"):
        if BARRIERS[line] == "grid":
            cuda.recurrence(*UNEVEN.arguments("recurrence"), shape=shapes.SPREAD)
        else:
            cuda.generate(*UNEVEN.arguments("generate"))
