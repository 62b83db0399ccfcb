import re
import runpy
import sys

import numpy as np
import pytest

from benchmarks import scale
from examples import japanese_vowels


@pytest.fixture
def printed(monkeypatch, capsys, tmp_path):
    """Run an example, and give the decimal numbers that it prints."""

    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_module(f"examples.{name}", run_name="__main__")
        return [float(number) for number in re.findall(r"\d+\.\d+", capsys.readouterr().out)]

    return run


def test_demo_forecasts_the_next_sunspot_cycle(printed, tmp_path):
    printed("demo", "--output", "out.csv")
    years, forecast, lower, upper = np.loadtxt("out.csv", delimiter=",", skiprows=1).T
    assert years.tolist() == list(range(2009, 2021))
    # The yearly numbers of 2009 to 2020 rose from a minimum to a peak in 2014, and fell to the next minimum.
    assert 2011 <= years[forecast.argmax()] <= 2015 and forecast.max() > 2 * forecast[-1]
    assert (lower <= forecast).all() and (forecast <= upper).all()
    assert (tmp_path / "forecast.png").read_bytes().startswith(b"\x89PNG")


def test_deep_esn(printed):
    assert max(printed("deep_esn", "--quick")) < 0.3


def test_classification(printed):
    assert printed("classification", "--quick")[-1] > 90


def test_hybrid(printed):
    assert printed("hybrid", "--quick")[0] > 90


@pytest.mark.parametrize("flags", [[], pytest.param(["--lightning"], marks=pytest.mark.slow)], ids=str)
def test_deep_hybrid(printed, flags):
    assert printed("deep_hybrid", "--epochs", "4", *flags)[-1] > 85


def test_an_encoder_learns_through_the_ridge_solve(printed):
    before, after = printed("ridge_encoder", "--quick")
    assert after < before / 3


@pytest.mark.slow
def test_a_learned_start_helps_short_histories(printed):
    errors = np.reshape(printed("short_history", "--quick"), (5, 2))
    assert (errors[:4, 1] < errors[:4, 0] / 2).all()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_scale_benchmark_runs():
    results = scale.quick()
    short, long = results["fits"]["short"], results["fits"]["long"]
    assert long["nmse"] < short["nmse"] < 1
    assert "times the memory" in scale.report(results)["fits"]
    assert abs(results["radius"]["error"]) < 1e-3


def test_japanese_vowels(data_dir):
    train, test = (japanese_vowels.read(data_dir / f"JapaneseVowels_{part}.ts") for part in ("TRAIN", "TEST"))
    models = (japanese_vowels.single(seed, **japanese_vowels.SINGLE) for seed in range(5))
    assert 1 - np.median([japanese_vowels.errors(model, train, test) for model in models]) / 370 >= 0.985


@pytest.mark.slow
def test_field_forecast(printed):
    assert printed("field_forecast", "--quick")[0] > 1


def test_a_hybrid_outlasts_its_imperfect_model(printed):
    equations, _, hybrid = printed("imperfect_model", "--quick")
    assert hybrid > 4 * equations
