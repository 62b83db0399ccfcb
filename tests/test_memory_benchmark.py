"""The long-memory benchmark at a toy size, and the figures that it has stored."""

import pytest
import torch
from sklearn.datasets import load_digits

from benchmarks import harness, record
from benchmarks.memory import __main__ as command
from benchmarks.memory import mnist
from examples.deep_hybrid import permuted


@pytest.fixture
def small_digits(monkeypatch):
    images, classes = load_digits(return_X_y=True)
    parts = zip(permuted(images).split(1500), torch.tensor(classes).split(1500), strict=True)
    digits = [mnist.Digits(*part) for part in parts]
    monkeypatch.setattr(mnist, "load", lambda: digits)
    monkeypatch.setattr(torch, "set_flush_denormal", lambda _: None)  # It would outlast the test.
    for name, value in {"UNITS": 96, "FEATURES": 300, "WATCHED": 50}.items():
        monkeypatch.setattr(mnist, name, value)


def test_the_readouts_name_small_digits(small_digits):
    assert min(mnist.readout().values()) > 88


@pytest.mark.parametrize("kind", ["hybrid", "GRU"])
def test_training_ends_with_the_budget(small_digits, monkeypatch, kind):
    ticks = iter(range(1000))
    monkeypatch.setattr(mnist, "time", type("Clock", (), {"process_time": lambda: next(ticks)}))
    run = mnist.trained(kind, mnist.Budget(minutes=0.5, one_core=True))
    assert run["curve"][-1][0] == 30 and run["epochs"] > 0


def test_the_page_shows_what_is_stored(monkeypatch):
    monkeypatch.setattr(command, "_plot", lambda runs: None)
    stored = harness.stored("long-memory", ["tasks", "speed", "readout", *command.TRAINED])
    page = (record.ROOT / "docs" / "long-memory.md").read_text(encoding="utf-8")
    assert "hybrid" in stored and all(text in page for text in command.report(stored).values())
