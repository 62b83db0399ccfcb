"""What is measured."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.forecasting import tasks
from benchmarks.forecasting.tasks import Task
from benchmarks.harness import Results, alone, measured
from torch_esn.auto import Forecaster

ALONE = "M3 monthly, each series alone"
_COLD_START = """
import numpy as np
from torch_esn.auto import Forecaster
months = np.arange(60)
series = 100 + months + 10 * np.sin(months * np.pi / 6) + np.random.default_rng(0).normal(size=60)
model = Forecaster(12).fit(series)
model.predict(), model.predict_interval()
"""


def collection(name: str) -> Results:
    task = tasks.COLLECTIONS[name]()
    return {name: _row(task, lambda size: _answers(task, size, task.histories, task.histories))}


def each_alone() -> Results:
    task = tasks.monthly("M3")

    found = np.concatenate([_answers(task, "auto", history, [history]) for history in task.histories], 1)
    return {ALONE: {"naive": task.scores(task.naive()), "ours": task.scores(found[0], found[1:])}}


def long_series(name: str, horizon: int) -> Results:
    training, task = tasks.LONG_SERIES[name](horizon)
    return {
        f"{name}, {horizon} steps": _row(task, lambda size: _answers(task, size, training, task.histories))
    }


def _answers(task: Task, hidden_size: Any, training: Any, histories: list[np.ndarray]) -> np.ndarray:
    """The forecasts, then any lower and upper bounds, given nothing but the horizon and the season."""
    model = Forecaster(task.horizon, season=task.season, hidden_size=hidden_size).fit(training)
    bounds = model.predict_interval(histories) if hidden_size else ()
    return np.array([model.predict(histories), *bounds])


def _row(task: Task, answers: Callable[[Any], np.ndarray]) -> Results:
    row = {"naive": task.scores(task.naive())}
    for name, hidden_size in (("ours", "auto"), ("no_reservoir", 0)):
        found = answers(hidden_size)
        row[name] = task.scores(found[0], found[1:] if hidden_size else None)
    return row


def peers() -> Results:
    """statsforecast's usual choice for each collection."""
    from statsforecast.models import MSTL, AutoETS

    rows = {}
    for name, load in tasks.COLLECTIONS.items():
        task = load()
        model = MSTL([24, 168]) if task.season == 24 else AutoETS(task.season)
        answers = [model.forecast(history, task.horizon, level=[90]) for history in task.histories]
        forecast, *band = (
            np.array([answer[key] for answer in answers]) for key in ("mean", "lo-90", "hi-90")
        )
        rows[name] = task.scores(forecast, np.array(band)) | {"model": str(model)}
    return rows | {ALONE: rows["M3 monthly"]}


def timing() -> Results:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", _COLD_START], check=True)
    return {
        "cold": {"seconds": time.perf_counter() - start},
        "ours": alone(_our_m3),
        "peer": alone(_peer_m3),
    }


def scale() -> Results:
    return {
        "many": [alone(_generated, count, 100, 12) for count in (10_000, 100_000)],
        "long": [alone(_generated, 1, steps, 24) for steps in (300_000, 3_000_000)],
    }


def _our_m3() -> Results:
    task = tasks.monthly("M3")
    return measured(lambda: Forecaster(task.horizon, season=task.season).fit(task.histories).predict())


def _peer_m3() -> Results:
    from statsforecast.models import AutoETS

    task, model = tasks.monthly("M3"), AutoETS(12)
    return measured(lambda: [model.forecast(history, task.horizon) for history in task.histories])


def _generated(count: int, steps: int, season: int) -> Results:
    """Fit and forecast random walks with a season."""
    series = np.random.default_rng(0).standard_normal((count, steps)).cumsum(1)
    series += 5 * np.sin(2 * np.pi * np.arange(steps) / season)
    cost = measured(lambda: Forecaster(season).fit(list(series)).predict())
    return cost | {"series": count, "steps": steps, "data_bytes": series.nbytes}
