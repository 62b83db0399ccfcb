import contextlib
import functools
import importlib.util
from types import SimpleNamespace

import pytest

from tests.gpu.support import DEVICE, SOURCE, compile_with_shim
from tests.kernels.conftest import nan_filled_buffers  # noqa: F401
from torch_esn_kernels import backends, cuda, shapes
from torch_esn_kernels.cuda import library

collect_ignore_glob = [] if importlib.util.find_spec("triton") else ["test_*.py"]


@pytest.fixture
def memory_watch(monkeypatch):
    from tests.gpu.memory_watch import MemoryWatch

    return MemoryWatch(monkeypatch) if DEVICE.type == "cpu" else None


@pytest.fixture
def first_use(monkeypatch):
    """Back ends as in a new process: nothing imported, checked or warned of."""
    monkeypatch.setattr(backends, "_warned", set())
    for name in ("_failure", "_imported"):
        monkeypatch.setattr(backends, name, functools.cache(getattr(backends, name).__wrapped__))


@pytest.fixture(scope="session")
def shim_library(tmp_path_factory):
    return compile_with_shim(SOURCE, tmp_path_factory.mktemp("shim") / "libshim.so", "-shared", "-fPIC")


@pytest.fixture
def cuda_backend(request, monkeypatch):
    """The CUDA back end; without a GPU, its own Python and C++ on CPU tensors, through the shim."""
    if DEVICE.type == "cuda":
        if problem := cuda.unavailable(DEVICE):
            pytest.skip(problem)
        return cuda
    monkeypatch.setattr(library, "PATH", request.getfixturevalue("shim_library"))
    for name in ("load", "shared_bytes"):
        monkeypatch.setattr(library, name, functools.cache(getattr(library, name).__wrapped__))
    stand_in = SimpleNamespace(
        device=lambda _: contextlib.nullcontext(),
        current_stream=lambda _: SimpleNamespace(cuda_stream=0),
    )
    monkeypatch.setattr(library, "torch", SimpleNamespace(cuda=stand_in))
    monkeypatch.setattr(shapes, "multiprocessors", lambda device: 2)  # as the shim has
    monkeypatch.setattr(cuda, "unavailable", lambda device: None)
    return cuda
