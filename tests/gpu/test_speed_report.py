"""`python -m torch_esn check --speed`, on tiny work."""

import re

import pytest

from tests.gpu.support import DEVICE
from torch_esn.cli import main, speed
from torch_esn_kernels import autotune, reference, shapes, triton

pytestmark = pytest.mark.usefixtures("first_use")


@pytest.fixture
def check(monkeypatch, capsys):
    """Runs the command, and gives its exit status and its cells as {table: {row: cell}}."""

    def run(*shaped_backends):
        suite = speed.Suite([speed.Run(9, 3, 2, 2)], [speed.Block(5, 20)], shaped_backends)
        monkeypatch.setitem(speed._SUITES, DEVICE.type, suite)
        status, tables = main(["check", "--speed"]), {}
        for table in re.findall(r"(?m)(?:^\|.*\n)+", capsys.readouterr().out):
            (title, _), _, *rows = (re.split(r" *\| +", line.strip("| ")) for line in table.splitlines())
            tables[title.split(",")[0]] = dict(rows)
        return status, tables

    return run


def test_every_kernel_shape_and_route_is_timed(check, cuda_backend, monkeypatch):
    monkeypatch.setattr(autotune, "seconds", lambda work, device: 4e-5)
    status, tables = check("cuda", "triton")
    assert status == 0
    assert tables.pop("Gram matrix") == {"plain torch": "2.00"} | dict.fromkeys(
        ["auto", "float64", "blas", "sliced", "float32"], "2.00 (1.00x)"
    )
    assert {cell for table in tables.values() for cell in table.values()} == {"20.00", "20.00 (1.00x)"}
    assert {f"triton, {name}" for name in shapes.SHAPES} <= set(tables["recurrence"]) & set(tables["adjoint"])
    assert "cuda, single" in tables["generate"] and "triton" in tables["weight_gradient"]
    assert any(name.startswith("torch.nn.RNN") for name in tables["recurrence"])


def test_a_wrong_kernel_gets_no_time_and_fails_the_command(check, monkeypatch):
    monkeypatch.setattr(triton, "SHAPES_OF", dict.fromkeys(triton.SHAPES_OF, ()))
    monkeypatch.setattr(triton, "weight_gradient", lambda *given: 1.01 * reference.weight_gradient(*given))
    status, tables = check("triton")
    assert (status, tables["weight_gradient"]["triton"]) == (1, "FAILED")
    assert float(tables["recurrence"]["plain torch"]) > 0


def test_nothing_starts_after_the_deadline(check, monkeypatch):
    monkeypatch.setattr(speed, "_SECONDS", -1)
    _, tables = check()
    assert {cell for table in tables.values() for cell in table.values()} == {"no time"}
