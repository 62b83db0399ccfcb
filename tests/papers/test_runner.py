import json
import math
import shutil

import pytest

from benchmarks import record
from examples.papers import real_data, search, table
from examples.papers.__main__ import EXPERIMENTS, TABLES, main
from examples.papers.common import TEST_SEEDS, Experiment, Figure, Linear, Log
from torch_esn import DivergenceError
from torch_esn.metrics import nmse


@pytest.fixture
def copies(tmp_path, monkeypatch):
    """The page, the record and the settings, copied to where the command may write."""
    paths = []
    for original in (record.ROOT / "docs" / "results.md", table.RECORD, search.STORE):
        paths.append(tmp_path / original.relative_to(record.ROOT))
        paths[-1].parent.mkdir(parents=True)
        shutil.copy(original, paths[-1])
    monkeypatch.setattr(record, "ROOT", tmp_path)
    monkeypatch.setattr(table, "RECORD", paths[1])
    monkeypatch.setattr(search, "STORE", paths[2])
    return paths


def test_the_page_shows_the_record_of_every_experiment():
    results, page = table.recorded(), (record.ROOT / "docs" / "results.md").read_text("utf-8")
    assert results.keys() == EXPERIMENTS.keys()
    for titles, experiments in TABLES.values():
        assert table.markdown(titles, experiments, results) in page


@pytest.mark.usefixtures("data_dir")
@pytest.mark.parametrize("name", ["etth1", "sunspots"])
def test_the_page_shows_the_persistence_of_the_data(name):
    last, following, split = getattr(real_data, name)()
    assert f"{nmse(last[split:], following[split:]):.3f}" == EXPERIMENTS[name].source


def test_stored_settings_lie_in_their_search_spaces():
    stored = search.stored()
    assert stored.keys() == {name for name, each in EXPERIMENTS.items() if each.space or each.tune}
    for name, settings in stored.items():
        if settings and (space := EXPERIMENTS[name].space):
            assert settings.keys() == space.keys()
            for key, values in space.items():
                value = settings[key]
                assert value in values if isinstance(values, list) else values.low <= value <= values.high


def test_the_search_finds_a_minimum_without_the_seeds_of_the_table():
    seen = set()

    def run(seed, *, size=1.0, shift=1.0):
        seen.add(seed)
        if size > 10:
            raise DivergenceError
        return 0.1 + math.log10(size / 0.01) ** 2 + shift**2

    space = {"size": Log(1e-4, 100), "shift": Linear(-1, 1)}
    found = search.search(Experiment("bowl", "", [Figure("", "")], run, space))
    assert 0.003 < found["size"] < 0.03
    assert abs(found["shift"]) < 0.4
    assert seen.isdisjoint(TEST_SEEDS)


def test_a_miss_is_marked_and_a_divergence_counts():
    experiment = Experiment("name", "§1", [Figure("met", "2", 2), Figure("missed", "2", 2)], print)
    met, missed = table.rows(experiment, {"tuned": [[1, 1], [2, 3], [9, math.inf]]})
    assert met[-2:] == ["–", "2.00 (1.00 to 9.00)"]
    assert missed[-1] == "3.00 (1.00 to inf) **miss**"


def test_one_experiment_rewrites_its_row_alone(copies):
    page, stored, _ = copies
    results = table.recorded()
    stored.write_text(json.dumps({"results": results | {"sine": {"plain": [[7.0]], "tuned": [[7.0]]}}}))
    page.write_text(page.read_text("utf-8").replace("`sine`", "stale"), "utf-8")
    main(["sine"])
    rerun = table.recorded()
    assert len(rerun.pop("sine")["plain"]) == len(TEST_SEEDS)
    assert rerun == {name: result for name, result in results.items() if name != "sine"}
    assert "| `sine` |" in page.read_text("utf-8")


def test_a_quick_run_prints_and_writes_nothing(copies, capsys, monkeypatch):
    monkeypatch.delenv("TORCH_ESN_DATA", raising=False)
    before = [path.read_bytes() for path in copies]
    main(["--quick", "timer", "tanks"])
    printed = capsys.readouterr().out
    assert "timer: Timer" in printed
    assert "tanks: skipped" in printed
    assert [path.read_bytes() for path in copies] == before


def test_an_unknown_name_lists_the_known(capsys):
    with pytest.raises(SystemExit):
        main(["lorenz"])
    assert "narma10-20" in capsys.readouterr().err
