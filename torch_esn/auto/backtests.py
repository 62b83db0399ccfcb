"""The errors of forecasts from earlier origins."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_esn.auto.windows import filled


class Errors(NamedTuple):
    """Each is a mean over series, channels and folds, but for `rmse`, which is the root of one."""

    mae: float
    rmse: float
    smape: float
    """From 0 to 200."""
    mase: float
    """The absolute error over that of the seasonal naive within the history; NaN if that is always 0."""


@dataclass(frozen=True)
class Backtest:
    """What `Forecaster.backtest` found. Print it for a table.

    Attributes:
        model: The forecaster's errors.
        seasonal_naive: Those of repeating the last season, or the last value if there is no season.
        coverage: The share of the values that fell inside their 90 % intervals.
        folds: The number of origins in each series that is long enough for all.
    """

    model: Errors
    seasonal_naive: Errors
    coverage: float
    folds: int

    def __str__(self) -> str:
        lines = [f"{'':16}{'MAE':>11}{'RMSE':>11}{'sMAPE':>11}{'MASE':>11}"]
        for name, errors in (("Forecaster", self.model), ("Seasonal naive", self.seasonal_naive)):
            lines.append(f"{name:16}" + "".join(f"{error:11.4g}" for error in errors))
        lines.append(
            f"Folds: {self.folds}. The 90 % intervals held {100 * self.coverage:.0f} % of the values."
        )
        return "\n".join(lines)


class Scorer:
    """Gathers forecasts with what came true."""

    def __init__(self) -> None:
        self._rows: list[list[float]] = []

    def add(self, history: np.ndarray, truth: np.ndarray, band: Sequence[np.ndarray], season: int) -> None:
        """Take one channel's forecast, lower bound and upper bound."""
        known = ~np.isnan(truth)
        if not known.any():
            return
        season = season if len(history) > season else 1
        naive = np.resize(filled(history, season)[-season:], len(truth))
        changes = np.abs(history[season:] - history[:-season])
        unit = np.nanmean(changes) if (changes > 0).any() else np.nan
        truth, naive, forecast, lower, upper = (values[known] for values in (truth, naive, *band))
        row = [np.mean((lower <= truth) & (truth <= upper))]
        for guess in (forecast, naive):
            errors, sizes = np.abs(guess - truth), np.abs(guess) + np.abs(truth)
            smape = 200 * np.mean(errors / np.where(sizes > 0, sizes, 1))
            row += [errors.mean(), np.mean(errors**2), smape, errors.mean() / unit]
        self._rows.append(row)

    def result(self, folds: int) -> Backtest:
        if not self._rows:
            raise ValueError("series must have values after the origins of the backtest, got only NaN")
        coverage, *means = np.ma.masked_invalid(self._rows).mean(0).filled(np.nan).tolist()
        model, naive = (
            Errors(mae, mse**0.5, smape, mase) for mae, mse, smape, mase in (means[:4], means[4:])
        )
        return Backtest(model, naive, coverage, folds)
