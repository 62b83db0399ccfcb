"""The public collections, and their scores."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import Results, data_file
from torch_esn import datasets


class Task(NamedTuple):
    """Series, the values that follow each, and their season."""

    histories: list[np.ndarray]
    truth: np.ndarray
    season: int

    @property
    def horizon(self) -> int:
        return self.truth.shape[1]

    def naive(self) -> np.ndarray:
        steps = np.arange(self.horizon) % self.season - self.season
        return np.array([history[steps] for history in self.histories])

    def scores(self, forecast: np.ndarray, band: np.ndarray | None = None) -> Results:
        """Means over series. MASE is scaled by the seasonal naive's error within each history."""
        errors = np.abs(forecast - self.truth)
        if errors.ndim == 3:
            scores = {"mse": np.square(errors).mean()}
        else:
            units = [np.abs(one[self.season :] - one[: -self.season]).mean() for one in self.histories]
            sizes = np.abs(forecast) + np.abs(self.truth)
            smape = 200 * np.mean(errors / np.where(sizes > 0, sizes, 1))
            scores = {"smape": smape, "mase": np.mean(errors.mean(1) / units)}
        if band is not None:
            scores["coverage"] = np.mean((band[0] <= self.truth) & (self.truth <= band[1]))
        return {name: float(score) for name, score in scores.items()}


def monthly(name: str) -> Task:
    with np.load(data_file("monthly.npz")) as file:
        count = sum(key.startswith(f"{name}/") for key in file) // 2
        train, test = (
            [file[f"{name}/{n}/{part}"].astype(float) for n in range(count)] for part in ("train", "test")
        )
    return Task(train, np.array(test), 12)


def m4_hourly() -> Task:
    train, test = (
        pd.read_csv(data_file(f"M4-Hourly-{part}.csv"), index_col=0).to_numpy(float)
        for part in ("train", "test")
    )
    return Task([row[~np.isnan(row)] for row in train], test, 24)


def ett(horizon: int) -> tuple[np.ndarray, Task]:
    rows = pd.read_csv(data_file("ETTh1.csv"), index_col=0).to_numpy(float)[:14400]
    return _rolling(rows, 8640, 11520, horizon, 24)


def sunspots(horizon: int) -> tuple[np.ndarray, Task]:
    """The yearly numbers, fitted from 1700 to 1920."""
    from statsmodels.datasets.sunspots import load_pandas

    return _rolling(load_pandas().data[["SUNACTIVITY"]].to_numpy(), 221, 221, horizon, 1)


def mackey_glass(horizon: int) -> tuple[np.ndarray, Task]:
    """A chaotic series, under noise of a hundredth of its spread."""
    rows = datasets.mackey_glass(4000, seed=0).double().numpy()
    rows += 0.01 * rows.std() * np.random.default_rng(0).standard_normal(rows.shape)
    return _rolling(rows, 3000, 3000, horizon, 1)


def _rolling(
    rows: np.ndarray, trained: int, first: int, horizon: int, season: int
) -> tuple[np.ndarray, Task]:
    """The first `trained` rows, and every origin from `first` on; all z-scored by those rows."""
    rows = (rows - rows[:trained].mean(0)) / rows[:trained].std(0)
    origins = range(first, len(rows) - horizon + 1)
    truth = np.array([rows[origin : origin + horizon] for origin in origins])
    return rows[:trained], Task([rows[:origin] for origin in origins], truth, season)


LONG_SERIES = {"ETTh1": ett, "Yearly sunspots": sunspots, "Mackey-Glass": mackey_glass}
COLLECTIONS = {
    "M3 monthly": lambda: monthly("M3"),
    "Tourism monthly": lambda: monthly("Tourism"),
    "M4 hourly": m4_hourly,
}
