"""Forecasts with nothing to tune."""

from typing import Any, ClassVar, Literal, cast

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn import _checks
from torch_esn._component import Component, Rules, Settings
from torch_esn.auto.backtests import Backtest, Scorer
from torch_esn.auto.columns import Name
from torch_esn.auto.engine import Engine, Season, Series
from torch_esn.auto.seasons import MAX_SEASON
from torch_esn.auto.tables import Collection, Layout, read_collection
from torch_esn.data.arrays import Data
from torch_esn.models import NotFittedError
from torch_esn.storage import blueprint

MAX_HORIZON = 10_000
_FEWEST_VALUES = 3
_COLUMNS = ("id_col", "time_col", "target_col")


def _at_most(name: str, value: object, limit: int) -> int:
    if (number := _checks.integer(name, value)) > limit:
        raise ValueError(f"{name} must be at most {limit}, got {number}: resample the series to longer steps")
    return number


def _checked_season(name: str, season: object) -> str | int | list[int]:
    """The word "auto", the shortest period, or a list of all periods."""
    if isinstance(season, str):
        if season != "auto":
            raise ValueError(f"{name} must be 'auto', None, a number of steps or two of them, got {season!r}")
        return season
    if not isinstance(season, list | tuple):
        return 1 if season is None else _at_most(name, season, MAX_SEASON)
    periods = sorted({_at_most(name, period, MAX_SEASON) for period in season} - {1})
    if len(periods) > 2:
        raise ValueError(f"{name} must hold at most two periods, got {season!r}")
    return periods


def _checked_size(name: str, size: object) -> str | int:
    return _checks.choice(name, size, ["auto"]) if isinstance(size, str) else _checks.integer(name, size, 0)


class Forecaster(Component):
    """Forecasts one series or many, choosing its seasons, scaling and members by itself.

    Use it when you want the next steps of measured data. To design a model yourself, use `ESN`.
    It blends a smoother that was learnt from generated series, that smoother tuned to yours, an echo state
    network and simple rules, by how they did on the end of your data. On a deterministic system, closed loops
    take their place if they do better. Print it to see what it chose.

    A series is an array or tensor `(time,)` or `(time, channels)`, a pandas or polars series, or a wide
    frame. A collection is a list of those, or a long table, whose other columns are known inputs. NaN is a
    missing value. Answers come in the same kind of object and precision, with any dates continued.

    Args:
        horizon: How many steps to forecast, up to 10 000.
        season: "auto" finds up to two periods. A number is taken as the shortest, and a week or year above it
            is still looked for. A tuple of up to two is taken as it is. None or 1 means no season.
        hidden_size: The units of each reservoir; "auto" sizes them to the data, and 0 leaves them out.
        seed: Fixes the reservoir, the generated series and the choice of windows.
        device: Where features are made and readouts are fitted; by default the CPU.
        id_col: The column that tells the series of a long table apart; by default `unique_id`.
        time_col: Its column of times; by default `ds`.
        target_col: Its column to forecast; by default `y`.

    Example:
        >>> import numpy as np
        >>> from torch_esn.auto import Forecaster
        >>> sales = np.tile([10.0, 20.0, 40.0, 30.0], 8) + np.arange(32)
        >>> model = Forecaster(horizon=4).fit(sales)
        >>> model.seasons_, model.predict()
        ((4,), array([42., 53., 74., 65.]))
    """

    _place: Tensor
    _history: Tensor
    _lengths: Tensor
    _fixed = ("horizon",)
    _adopted = ("season", "hidden_size", "seed", *_COLUMNS, "_fitted")
    _rules: ClassVar[Rules] = {
        "season": _checked_season,
        "hidden_size": _checked_size,
        "seed": lambda _, seed: _checks.seed(seed),
        **dict.fromkeys(_COLUMNS, lambda _, name: name),
    }

    def __init__(
        self,
        horizon: int,
        *,
        season: Season = "auto",
        hidden_size: int | Literal["auto"] = "auto",
        seed: int | None = 0,
        device: torch.device | str | None = None,
        id_col: Name = None,
        time_col: Name = None,
        target_col: Name = None,
    ) -> None:
        super().__init__()
        self.horizon = _at_most("horizon", horizon, MAX_HORIZON)
        self.season, self.hidden_size, self.seed = season, hidden_size, _checks.seed(seed)
        self.id_col, self.time_col, self.target_col = id_col, time_col, target_col
        self.engine: Engine | None = None
        # What rebuilds the engine and the layout of the fitted data, as JSON values.
        self._fitted: dict[str, Any] | None = None
        self.register_buffer("_place", torch.empty(0, device=device or "cpu"), persistent=False)
        # The ends of the fitted series, as the bits of their float64 values, which a cast leaves alone.
        self.register_buffer("_history", torch.empty(0, 0, dtype=torch.int64, device="cpu"))
        self.register_buffer("_lengths", torch.empty(0, dtype=torch.int64, device="cpu"))

    @property
    def seasons_(self) -> tuple[int, ...]:
        """The periods in use, shortest first."""
        return self._engine().blend.seasons

    @property
    def members_(self) -> dict[str, float]:
        """The members in use, with their weights."""
        return self._engine().members

    def fit(
        self, series: Data, *, id_col: Name = None, time_col: Name = None, target_col: Name = None
    ) -> Self:
        """Learn from a series or a collection. Names of columns replace those given to the constructor."""
        given = zip(_COLUMNS, (id_col, time_col, target_col), strict=True)
        columns = {setting: name for setting, name in given if name is not None}
        collection = self._read(series, None, **columns)
        data = Series(collection.values, collection.known)
        engine = self._fitted_engine(data, collection.seasons)
        history, lengths = data.ends(engine.steps).packed()
        self._fitted = {"engine": blueprint.describe(engine), "layout": collection.layout.to_json()}
        self.engine, self._history, self._lengths = engine, history, lengths
        for setting, name in columns.items():
            setattr(self, setting, name)
        return self

    def predict(self, series: Data | None = None, *, future: Data | None = None) -> Any:
        """The `horizon` steps after the fitted series, or after `series`, with no refit.

        Args:
            series: Another series or collection, with the same channels and known inputs.
            future: A table of the known inputs over the horizon, if the series have any.
        """
        return self._answers(series, future, None)[0]

    forward = predict

    def predict_interval(
        self, series: Data | None = None, *, level: float = 0.9, future: Data | None = None
    ) -> tuple[Any, Any]:
        """Lower and upper bounds, between which each value should fall with probability `level`."""
        if not 0 < _checks.number("level", level) < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.9 for 90 %, got {level}")
        lower, upper = self._answers(series, future, float(level))
        return lower, upper

    def backtest(self, series: Data, *, folds: int = 3) -> Backtest:
        """Forecast each of the last `folds` horizons from a new fit on all that precedes it.

        This forecaster stays as it is, and need not be fitted. A series takes part in the folds that leave it
        three values to go on.
        """
        folds = _checks.integer("folds", folds)
        collection = self._read(series, None)
        data, scorer = Series(collection.values, collection.known), Scorer()
        for fold in range(folds, 0, -1):
            before, after = data.split(fold * self.horizon, self.horizon, _FEWEST_VALUES)
            if not before.values:
                raise ValueError(
                    f"series must have {folds * self.horizon + _FEWEST_VALUES} values for folds={folds} of "
                    f"horizon={self.horizon}, got {max(map(len, data.values))} steps: lower either"
                )
            engine = self._fitted_engine(before, collection.seasons)
            bands = np.stack([*engine(before, after.known, None), *engine(before, after.known, 0.9)], 1)
            for history, truth, band in zip(before.values, after.values, bands, strict=True):
                for channel in range(history.shape[1]):
                    scorer.add(history[:, channel], truth[:, channel], band[..., channel], engine.season)
        return scorer.result(folds)

    def __repr__(self) -> str:
        shown = ("horizon", "season", "hidden_size", "seed")
        head = f"Forecaster({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"
        return head if self.engine is None else f"{head}\n{self.engine.account(self._layout().input_names)}"

    def _engine(self) -> Engine:
        if self.engine is None:
            raise NotFittedError("this Forecaster is not fitted: call fit() first")
        return self.engine

    def _layout(self) -> Layout:
        assert self._fitted is not None
        return Layout.from_json(self._fitted["layout"])

    def _read(self, series: Data, like: Layout | None, **columns: Name) -> Collection:
        columns = {setting: getattr(self, setting) for setting in _COLUMNS} | columns
        collection = read_collection(series, like=like, **columns)
        for index, values in enumerate(collection.values):
            if np.isnan(values[-1]).any() and (empty := np.isnan(values).all(0)).any():
                channel = f" in channel {empty.argmax()}" if len(empty) > 1 else ""
                raise ValueError(
                    f"{collection.layout.labels[index]} must have a value{channel}, got only NaN"
                )
        return collection

    def _fitted_engine(self, data: Series, hints: tuple[int, ...]) -> Engine:
        if not any((~np.isnan(values)).sum(0).max() >= _FEWEST_VALUES for values in data.values):
            raise ValueError(
                f"series must have at least {_FEWEST_VALUES} values to learn from, got fewer in "
                f"(time, channels) of {max(values.shape for values in data.values)}"
            )
        hidden_size = None if self.hidden_size == "auto" else int(self.hidden_size)
        return Engine.fitted(
            data, self.horizon, self.season, hints, hidden_size, self.seed, self._place.device
        )

    def _answers(self, series: Data | None, future: Data | None, level: float | None) -> list[Any]:
        engine, layout = self._engine(), self._layout()
        if series is None:
            data = Series.unpacked(self._history, self._lengths, engine.channels)
        else:
            collection = self._read(series, layout)
            data, layout = Series(collection.values, collection.known), collection.layout
            if (channels := data.values[0].shape[1]) != engine.channels:
                raise ValueError(f"series must have {engine.channels} channels, as in fit, got {channels}")
        return [layout.answer(part) for part in engine(data, layout.read_future(future, self.horizon), level)]

    def _prepare_load(self, settings: Settings, tensors: dict[str, Tensor]) -> None:
        if settings:
            fitted = settings["_fitted"]
            with torch.random.fork_rng(devices=[]):
                engine = blueprint.build(fitted["engine"]).to(self._place.device) if fitted else None
            self.engine = cast("Engine | None", engine)
        for name, saved in tensors.items():
            setattr(self, name, torch.empty_like(saved, dtype=torch.int64, device="cpu"))
