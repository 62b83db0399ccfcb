"""Which launch shape a run takes: by the rule, by a timing, or by a pin. And the graphs that replay steps."""

import contextlib
from unittest import mock

import pytest
import torch

from tests.gpu.stand_in import StandIn
from torch_esn_kernels import autotune, backends, last_backend, router, shapes
from torch_esn_kernels.self_check import example, moved
from torch_esn_kernels.triton import graphs

META = torch.device("meta")


def operands(units, fan_in, batch, steps=2):
    """Only sizes matter, so nothing is drawn for the batch."""
    one = moved(example([fan_in] * units, batch=0, steps=0, channels=1), META, torch.float32)
    return one.network, one.input.new_empty(batch, steps, 1), one.state.new_empty(batch, units)


@pytest.mark.parametrize(
    ("units", "fan_in", "batch", "alone", "with_cuda"),
    [
        (1000, 10, 1, "single", "cuda single"),
        (1000, 10, 432, "single", "cuda single"),
        (1000, 10, 433, "wide", "triton wide"),
        (50_000, 10, 1, "spread", "cuda spread"),
        (50_000, 10, 16, "spread_wide", "cuda spread_wide"),
        (50_000, 10, 55, "single", "triton single"),  # too large for shared memory
        (100, 100, 8, "single", "cuda single"),
        (520, 520, 1, "dense", "cuda spread"),
        (520, 520, 1000, "dense", "cuda spread_wide"),
    ],
)
def test_the_launch_rule_on_108_multiprocessors(monkeypatch, units, fan_in, batch, alone, with_cuda):
    stand_in, arguments = StandIn(monkeypatch, "meta"), operands(units, fan_in, batch)
    for backend, expected in (("triton", f"triton {alone}"), ("cuda", with_cuda)):
        backends.select(backend, META).recurrence(*arguments)
        assert f"{last_backend()} {stand_in.passes[-1][0].name}" == expected


@pytest.fixture
def timed(monkeypatch):
    """Shapes are timed on the stand-in, where "dense" is quickest. Gives the shapes that a call runs in."""
    stand_in = StandIn(monkeypatch, "meta")
    monkeypatch.setattr(router, "_TIMED_DEVICE", "meta")
    monkeypatch.setattr(autotune, "_TIMED_DEVICES", ("meta",))
    monkeypatch.setattr(router.SHAPE, "winners", {})
    monkeypatch.setattr(autotune, "seconds", lambda work, device: work() and 2 - stand_in.passes[-1][0].dense)
    torch._C._set_deterministic_algorithms(False)

    def run(*sizes):
        stand_in.passes.clear()
        backends.select("auto", META).recurrence(*operands(*sizes))
        return [shape.name for shape, _ in stand_in.passes]

    return run


def test_close_shapes_are_timed_once_and_the_winner_is_kept(timed):
    assert timed(520, 520, 8, 100) == ["spread_wide", "single", "dense", "dense"]
    assert timed(530, 530, 9, 500) == ["dense"]


def test_no_timing_far_from_a_threshold_or_for_a_short_call(timed):
    assert timed(1000, 10, 1, 100) == ["single"]
    assert timed(520, 520, 8, 10) == ["spread_wide"]


def test_a_pin_or_deterministic_mode_stops_the_timing(timed, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TORCH_ESN_SHAPE", shapes.WIDE.name)
        assert timed(520, 520, 8, 100) == ["wide"]
    torch._C._set_deterministic_algorithms(True, warn_only=True)
    assert timed(520, 520, 8, 100) == ["spread_wide"]


def test_a_graph_is_captured_aside_and_replayed_on_the_callers_stream(monkeypatch):
    calls = mock.MagicMock()
    calls.is_current_stream_capturing.return_value = False

    @contextlib.contextmanager
    def stream(which):
        assert which is calls.Stream.return_value
        calls.aside()
        yield
        calls.back()

    calls.stream = stream
    monkeypatch.setattr(graphs, "torch", mock.MagicMock(cuda=calls))
    monkeypatch.setattr(graphs, "_captures", graphs._Captures())
    device, graph = torch.device("cuda", 0), calls.CUDAGraph.return_value
    for pool in (None, graph.pool.return_value):  # the second graph shares the memory of the first
        calls.reset_mock()
        graphs.repeat(calls.work, 2, device)
        names = [
            name.split(".")[-1] for name, *_ in calls.mock_calls if "pool" not in name and "__" not in name
        ]
        assert names[-7:] == ["aside", "capture_begin", "work", "capture_end", "back", "replay", "replay"]
        assert graph.capture_begin.call_args.kwargs["pool"] is pool
        assert "synchronize" not in names

    calls.reset_mock()
    calls.is_current_stream_capturing.return_value = True
    graphs.repeat(calls.work, 2, device)
    assert (calls.work.call_count, calls.CUDAGraph.call_count) == (2, 0)
