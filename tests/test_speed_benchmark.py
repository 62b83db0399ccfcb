import math
import sys

import pytest

from benchmarks import harness, record, scale
from benchmarks.speed import report, short, worker
from benchmarks.speed.__main__ import main
from benchmarks.speed.race import still_racing
from benchmarks.speed.work import MAIN, SCALING, Work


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
    monkeypatch.setattr(worker, "stolen", iter([0.0, 0.2, 0.2, 0.21]).__next__)
    monkeypatch.setattr(worker, "_RETRY_SECONDS", math.inf)
    assert server.time_undisturbed("any", warm_up=True) == 2.0


def test_a_peer_is_not_dropped_for_one_slow_timing():
    def racing(timings):
        results = {name: {"seconds": seconds} for name, seconds in timings.items()}
        return still_racing({"work": Work("run", 9, 9, 1)._asdict(), "results": results}, patience=8)

    assert racing({"rclib": [1.0], "resdag": [1.9], "nn.RNN": [2.1]}) == ["rclib", "resdag"]
    assert racing({"rclib": [1.0, 1.0], "resdag": [1.9, 1.2], "nn.RNN": [1.9, 1.3]}) == ["rclib", "resdag"]
    assert racing({"rclib": [0.1], "nn.RNN": [0.4]}) == ["rclib", "nn.RNN"]
    assert racing({report.OURS: [9.0], "rclib": [4.0, 4.0]}) == [report.OURS]


def test_rows_are_kept_for_a_quiet_host_and_not_for_their_result(tmp_path, monkeypatch):
    def row(work, stolen, seconds):
        return {"work": work._asdict(), "stolen": stolen, "results": {report.OURS: {"seconds": [seconds]}}}

    monkeypatch.setattr(record, "ROOT", tmp_path)
    (tmp_path / "benchmarks").mkdir()
    report.publish("main", "cuda", [row(MAIN[0], 0.2, 0.1), row(MAIN[1], 0.01, 99), row(SCALING[0], 0, 1)])
    assert report.undisturbed("main", "cuda") == {MAIN[1], SCALING[0]}
    report.publish("main", "cuda", [row(MAIN[0], 0.0, 99)])
    assert report.undisturbed("main", "cuda") == {MAIN[0], MAIN[1], SCALING[0]}


@pytest.mark.parametrize("sizes", ["main", "neighbours"])
def test_the_page_shows_the_stored_results(sizes):
    page = (record.ROOT / "docs" / "speed.md").read_text("utf-8")
    for marker, text in report.sections(sizes).items():
        assert f"<!-- {marker} -->\n\n{text}\n" in page, "run python -m benchmarks.speed.report"


def test_the_verdict_counts_targets_and_shows_only_work_that_misses():
    def row(units, seconds):
        results = {report.OURS: {"seconds": [seconds]}, "rclib": {"seconds": [3.0]}}
        return {"work": Work("build", units, 0, 2)._asdict(), "results": results}

    assert report.verdict([row(8, 1.0), row(9, 1.5)]) == "At these sizes we meet 2 of the 2 targets."
    sentence, _, _, _, *lines = report.verdict([row(7, 1.0), row(8, 1.0), row(9, 2.0)]).splitlines()
    assert sentence == "At these sizes we meet 2 of the 3 targets."
    assert lines == ["| Build, 9 units | rclib | 3000 | 2000 | 1.50× | 2×, **missed** |"]


def test_limits_are_shares_of_the_best_blas_rate():
    rows = [
        {"work": work._asdict(), "results": {name: {"seconds": [time]} for name, time in times.items()}}
        for work, times in [
            (Work("fit", 1000, 20_000, 1), {report.OURS: 2.0, report.SYRK: 1.0}),
            (Work("generate", 1000, 10_000, 1), {report.OURS: 0.1}),
        ]
    ]
    assert report.limits(rows).splitlines()[2:] == [
        "| Fit, 1000 units, 20000 steps | 5.00 | 50.0% | bare dsyrk | 1000 | 2.0× |",
        "| Generate, 1000 units, 10000 steps | 1.00 | 10.0% |  |  |  |",
    ]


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


def test_the_pages_show_the_stored_short_calls_and_scale():
    for name, parts, sections in [
        ("speed", ["short"], short.sections),
        ("scale", ["fits", "million", "radius"], scale.report),
    ]:
        page = (record.ROOT / "docs" / f"{name}.md").read_text("utf-8")
        for marker, text in sections(harness.stored(name, parts)).items():
            assert f"<!-- {marker} -->\n\n{text}\n" in page
