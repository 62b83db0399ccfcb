"""The form in which series were given, so that forecasts can go back in the same form."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from typing_extensions import Self

from torch_esn.auto.calendars import Even, Monthly, Opening
from torch_esn.auto.clocks import Clock
from torch_esn.auto.columns import Columns, Input
from torch_esn.auto.timelines import Timeline

Forecasts = Sequence[np.ndarray] | np.ndarray  # a (horizon, channels) array for each series


class Layout(ABC):
    """All that is kept of a user's data besides its numbers."""

    @property
    @abstractmethod
    def labels(self) -> list[str]:
        """A name for each series, for messages."""

    @property
    def input_names(self) -> list[str]:
        """A name for each known input."""
        return []

    @property
    def channel_names(self) -> list[str]:
        """A name for each channel, if they have names."""
        return []

    def without_inputs(self) -> Self:
        """The layout of an answer."""
        return self

    def times(self, series: int, steps: np.ndarray, length: int) -> np.ndarray:
        """For an axis, the times so many steps after the last of one series, which has `length` steps."""
        return steps + length - 1

    @abstractmethod
    def answer(self, forecasts: Forecasts) -> Any:
        """The forecasts in the user's kind of object and precision, with names kept and times continued."""

    def read_future(self, future: object, horizon: int) -> list[np.ndarray] | None:
        """The known inputs `(horizon, inputs)` after each series, or None if there are no inputs."""
        if future is not None:
            raise ValueError(
                "future must be None, since the series has no known inputs. Those are the columns of a long "
                "table, other than its id, time and target, that change over time"
            )
        return None

    def to_json(self) -> dict[str, Any]:
        """The layout in the types of JSON."""
        return _encoded(self)

    @staticmethod
    def from_json(saved: dict[str, Any]) -> "Layout":
        """The inverse of `to_json`."""
        return _decoded(saved)


@dataclass(frozen=True)
class ArrayLayout(Layout):
    """One NumPy array, or one tensor if there is a `device`."""

    dtype: str
    device: str | None
    flat: bool

    @property
    def labels(self) -> list[str]:
        return ["series"]

    def answer(self, forecasts: Forecasts) -> np.ndarray | torch.Tensor:
        (forecast,) = forecasts
        forecast = forecast[:, 0] if self.flat else forecast
        if self.device is None:
            return forecast.astype(self.dtype)
        # A model that was fitted on a GPU may be loaded where there is none.
        device = torch.device(self.device)
        present = device.type == "cpu" or torch.get_device_module(device).is_available()
        return torch.tensor(forecast, dtype=getattr(torch, self.dtype), device=device if present else "cpu")


@dataclass(frozen=True)
class ListLayout(Layout):
    """A list of single series."""

    items: Sequence[Layout]

    @property
    def labels(self) -> list[str]:
        return [f"series[{index}]" for index in range(len(self.items))]

    def times(self, series: int, steps: np.ndarray, length: int) -> np.ndarray:
        return self.items[series].times(0, steps, length)

    def answer(self, forecasts: Forecasts) -> list[Any]:
        return [item.answer([forecast]) for item, forecast in zip(self.items, forecasts, strict=True)]


def _encoded(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {"class": type(value).__name__} | {name: _encoded(part) for name, part in vars(value).items()}
    if isinstance(value, list | tuple):
        return [_encoded(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float | None) else str(value)


def _decoded(saved: Any) -> Any:
    if isinstance(saved, list):
        return tuple(_decoded(item) for item in saved)
    if not isinstance(saved, dict):
        return saved
    kind = next((kind for kind in _saved_classes() if kind.__name__ == saved["class"]), None)
    if kind is None:
        raise ValueError(f"this release knows no class {saved['class']!r}")
    return kind(**{name: _decoded(part) for name, part in saved.items() if name != "class"})


def _saved_classes() -> Iterator[type]:
    yield from Layout.__subclasses__()
    yield from (Columns, Input, Timeline, Clock, Even, Monthly, Opening)
