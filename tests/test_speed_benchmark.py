import math
import sys

import pytest

from benchmarks import record
from benchmarks.speed import report, worker
from benchmarks.speed.__main__ import main
from benchmarks.speed.work import MAIN, Work


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
@pytest.mark.slow
def test_the_quick_run_does_every_kind_of_work_and_stores_nothing(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(record, "ROOT", tmp_path)
    main(["--quick"])
    printed = capsys.readouterr().out
    assert printed.count("| torch_esn | ") == len({work.kind for work in MAIN})
    assert "| Run, 30 units, 1 × 300 steps | nn.RNN |" in printed and "Error:" not in printed
    assert not any(tmp_path.iterdir())


def test_a_timing_is_retaken_only_for_stolen_time(monkeypatch):
    server, timings = worker._Server(), iter([9.0, 0.5, 2.0, 1.0])
    monkeypatch.setattr(server, "time", lambda name: next(timings))
    monkeypatch.setattr(worker, "_stolen", iter([0.0, 0.2, 0.2, 0.21]).__next__)
    monkeypatch.setattr(worker, "_RETRY_SECONDS", math.inf)
    assert server.time_undisturbed("any", warm_up=True) == 2.0


def test_a_miss_is_marked_and_a_faster_but_inexact_peer_is_shown():
    results = {
        report.OURS: {"seconds": [1.0, 9.0, 1.0], "error": 1e-5},
        "reservoirpy": {"seconds": [3.0], "error": 1e-5},
        "resdag": {"failure": "took too long"},
        "rclib": {"seconds": [0.5], "error": 0.02},
    }
    lines = report.summary(
        [{"work": Work("build", 9, 0, 4, rival="reservoirpy")._asdict(), "results": results}]
    ).splitlines()
    assert lines[2:] == [
        "| Build, 9 units | reservoirpy | 3000 | 1000 | 3.0× | 4×, **missed** |",
        "| … whose radius is 2.0% off | rclib | 500 | 1000 | 0.50× |  |",
    ]
