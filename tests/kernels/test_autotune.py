"""Choices by timing, on a clock that the candidates themselves advance."""

from types import SimpleNamespace

import pytest
import torch

from torch_esn_kernels import autotune

CPU = torch.device("cpu")


class Race:
    def __init__(self, monkeypatch):
        self.choice, self.now, self.runs = autotune.Choice("gait", ("walk", "trot", "gallop")), 0.0, []
        self.costs, self.faults = {"walk": 3.0, "trot": 2.0, "gallop": 1.0}, {}
        monkeypatch.setattr(autotune, "time", SimpleNamespace(perf_counter=lambda: self.now))

    def run(self, name):
        compiling = 0 if name in self.runs else 100 / self.costs[name]
        self.now += self.costs[name] + compiling
        self.runs.append(name)

    def pick(self, device=CPU, candidates=("walk", "trot", "gallop"), case=None):
        return self.choice.pick(device, candidates, self.run, self.faults.get, case)


@pytest.fixture
def race(monkeypatch, nan_filled_buffers):
    torch._C._set_deterministic_algorithms(False)  # That fixture sets the mode, and clears it afterwards.
    return Race(monkeypatch)


def test_the_quickest_wins_and_is_timed_once_for_each_case(race):
    assert race.pick() == "gallop"
    race.costs["trot"], runs = 0.1, len(race.runs)
    assert (race.pick(), len(race.runs)) == ("gallop", runs)
    assert race.pick(case="uphill") == "trot"


def test_the_default_keeps_a_close_race(race):
    race.costs["walk"] = 1.1
    assert race.pick() == "walk"


def test_a_wrong_winner_and_one_that_raises_are_passed_over_aloud(race):
    race.faults["gallop"] = "it stumbles"
    del race.costs["trot"]
    with pytest.warns(UserWarning, match="'trot' fails on cpu .KeyError.*it stumbles.*using 'walk'"):
        assert race.pick() == "walk"
    race.faults["walk"] = "it limps"
    with pytest.raises(RuntimeError, match="it limps"):
        race.pick(case="another")


def test_a_full_device_is_held_against_no_candidate(race, monkeypatch):
    def out_of_memory(name):
        raise torch.OutOfMemoryError

    with monkeypatch.context() as patch, pytest.raises(torch.OutOfMemoryError):
        patch.setattr(race, "run", out_of_memory)
        race.pick()
    assert race.pick() == "gallop"


def test_pins_time_nothing(race, monkeypatch):
    monkeypatch.setenv("TORCH_ESN_GAIT", "trot")
    assert (race.pick(), race.pick(candidates=("gallop", "walk"))) == ("trot", "gallop")
    with race.choice.pinned("default"):
        assert race.pick() == "walk"
    assert (race.pick(), race.runs) == ("trot", [])
    monkeypatch.setenv("TORCH_ESN_GAIT", "crawl")
    with pytest.raises(ValueError, match="TORCH_ESN_GAIT must be one of .*'gallop'.*got 'crawl'"):
        race.pick()


def test_deterministic_mode_overrules_a_timing_but_not_a_pin(race):
    assert race.pick() == "gallop"
    torch._C._set_deterministic_algorithms(True)
    assert race.pick() == "walk"
    with race.choice.pinned("trot"):
        assert race.pick() == "trot"


def test_what_cannot_be_timed_takes_the_default(race, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    assert race.pick(torch.device("cuda", 0)) == race.pick(torch.device("meta")) == "walk"
    assert race.pick(candidates=("trot",)) == "trot"
    assert (race.runs, race.choice.winners) == ([], {})
