"""The regular grids that times lie on, and the guesses from which one is chosen.

Times are arrays of ticks: microseconds since 1970 for dates, or the user's own numbers.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

SECOND = 10**6
MINUTE, HOUR, DAY, WEEK = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND, 604_800 * SECOND
_UNITS = {"week": WEEK, "day": DAY, "hour": HOUR, "minute": MINUTE, "second": SECOND, "millisecond": 1000}
_THURSDAY = 3  # the first day of 1970
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


class Grid(ABC):
    """Times at regular steps. Each series may have its own phase, such as the day on which its weeks end."""

    @abstractmethod
    def steps(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """The nearest whole number of steps between each pair of times."""

    @abstractmethod
    def shift(self, ticks: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The times that many steps later."""

    @property
    @abstractmethod
    def seasons(self) -> tuple[int, ...]:
        """The steps in each cycle of the calendar that a series on this grid may follow."""


@dataclass(frozen=True)
class Even(Grid):
    """Steps of one length."""

    step: float
    dated: bool

    def steps(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return np.rint((later - earlier) / self.step).astype(np.int64)

    def shift(self, ticks: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return ticks + steps * self.step

    @property
    def seasons(self) -> tuple[int, ...]:
        if not self.dated:
            return ()
        cycles = [cycle for cycle in (MINUTE, HOUR) if self.step < MINUTE] or [DAY, WEEK]
        periods = [int(cycle // self.step) for cycle in cycles if cycle % self.step == 0]
        if self.step >= DAY:
            periods.append(round(365.25 * DAY / self.step))
        return tuple(period for period in periods if period > 1)

    def __str__(self) -> str:
        if not self.dated:
            return f"steps of {self.step:g}"
        unit = next((unit for unit, length in _UNITS.items() if self.step % length == 0), "microsecond")
        return _every(int(self.step // _UNITS.get(unit, 1)), unit)


@dataclass(frozen=True)
class Monthly(Grid):
    """Steps of whole months, or of half months if there are two `days`.

    A day past the end of a month stands for its last. With no `days`, each series keeps its own,
    or the end of the month. `roll` moves a day that falls on a weekend.
    """

    step: int
    days: Sequence[int]
    roll: Literal["forward", "backward"] | None = None

    def steps(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return np.rint((self._place(later) - self._place(earlier)) / self.step).astype(np.int64)

    def shift(self, ticks: np.ndarray, steps: np.ndarray) -> np.ndarray:
        month, slot = np.divmod(self._place(ticks) + steps * self.step, self._slots)
        if self.days:
            day = np.array(self.days)[slot]
        else:
            day = np.where(_month_and_day(ticks + DAY)[1] == 1, 31, _month_and_day(ticks)[1])
        start, end = (months.astype("M8[M]").astype("M8[D]") for months in (month, month + 1))
        date = np.minimum(start + (day - 1).astype("m8[D]"), end - np.timedelta64(1, "D"))
        if self.roll:
            date = np.busday_offset(date, 0, roll=self.roll)
        return date.astype(np.int64) * DAY + ticks % DAY

    @property
    def seasons(self) -> tuple[int, ...]:
        period, rest = divmod(12 * self._slots, self.step)
        return (period,) if period > 1 and not rest else ()

    @property
    def _slots(self) -> int:
        return len(self.days) or 1

    def _place(self, ticks: np.ndarray) -> np.ndarray:
        month, day = _month_and_day(ticks)
        return month * self._slots + np.searchsorted(self.days[:-1], day)

    def __str__(self) -> str:
        if self._slots == 2:
            return "twice a month"
        unit, length = next(u for u in (("year", 12), ("quarter", 3), ("month", 1)) if self.step % u[1] == 0)
        return _every(self.step // length, unit)


@dataclass(frozen=True)
class Opening(Grid):
    """Some times of day on some days of the week (0 is Monday): business days, or opening hours."""

    weekdays: Sequence[int]
    times: Sequence[int]

    def steps(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return self._place(later) - self._place(earlier)

    def shift(self, ticks: np.ndarray, steps: np.ndarray) -> np.ndarray:
        day, slot = np.divmod(self._place(ticks) + steps, len(self.times))
        week, weekday = np.divmod(day, len(self.weekdays))
        return week * WEEK + (np.array(self.weekdays)[weekday] - _THURSDAY) * DAY + np.array(self.times)[slot]

    @property
    def seasons(self) -> tuple[int, ...]:
        return tuple(sorted({len(self.times), len(self.times) * len(self.weekdays)} - {1}))

    def _place(self, ticks: np.ndarray) -> np.ndarray:
        week, weekday = np.divmod(ticks // DAY + _THURSDAY, 7)
        day = week * len(self.weekdays) + np.searchsorted(self.weekdays, weekday)
        return day * len(self.times) + np.searchsorted(self.times, ticks % DAY)

    def __str__(self) -> str:
        often = "once" if len(self.times) == 1 else f"{len(self.times)} times"
        return f"{often} a day on {', '.join(_WEEKDAYS[day] for day in self.weekdays)}"


def exact_grids(earlier: np.ndarray, later: np.ndarray, dated: bool) -> Iterator[Grid]:
    """Grids on which these pairs of successive times may lie exactly."""
    gaps = later - earlier
    if dated and gaps.min() >= 13 * DAY:
        seen = distinct(_month_and_day(distinct(earlier, later))[1]).tolist()
        step = _month_step(earlier, later)
        yield from (Monthly(step, days) for days in ([31], seen[-1:], []))
        yield from (Monthly(step, [1], "forward"), Monthly(step, [31], "backward"))
        yield from (Monthly(1, [seen[0], day]) for day in (31, seen[-1]))
    if gaps.dtype.kind == "i":
        yield Even(_usual(gaps), dated)
    if dated and gaps.min() < min(WEEK, gaps.max()):
        yield from _opening(earlier, later)


def rough_grids(earlier: np.ndarray, later: np.ndarray, dated: bool) -> Iterator[Grid]:
    """Grids near which they may lie: a logger's clock jitters, and a meter is read about once a month."""
    gaps = later - earlier
    middle = np.quantile(gaps, 0.5, method="lower")
    if dated and middle >= 24 * DAY and middle != 30 * DAY:
        yield Monthly(_month_step(earlier, later), [])
    single = gaps[np.abs(gaps - middle) < 0.45 * middle]
    step, doubt = float(single.mean()), 1 + 4 * single.std() / np.sqrt(len(single))
    if dated:
        rounded = (round(step / unit) * unit for unit in _UNITS.values())
        yield Even(
            next((near for near in rounded if abs(near - step) < min(doubt, step / 20)), round(step)), dated
        )
    else:
        yield Even(_usual(gaps) if gaps.dtype.kind == "i" else float(f"{step:.12g}"), dated)


def distinct(*arrays: np.ndarray) -> np.ndarray:
    """Their values in order, each once. Asked for counts, NumPy sorts, which is quicker than its hashing."""
    return np.unique(np.concatenate(arrays), return_counts=True)[0]


def _opening(earlier: np.ndarray, later: np.ndarray) -> Iterator[Opening]:
    """The days and hours that occur, if the others are absent too steadily for that to be chance."""
    ticks, gaps = distinct(earlier, later), later - earlier
    times = distinct(ticks % DAY).tolist()
    weekdays = distinct((ticks // DAY + _THURSDAY) % 7).tolist()
    business = weekdays == list(range(5))
    grid = Opening(weekdays if business or np.ptp(ticks) >= WEEK else list(range(7)), times)
    steps = grid.steps(earlier, later)
    closures = len(distinct(later[(gaps > gaps.min()) & (steps == 1)]))
    well_filled = len(ticks) >= 3 * len(times) and steps.mean() <= 2
    if well_filled and (business or closures >= 2) and steps.sum() < 0.9 * gaps.sum() / gaps.min():
        yield grid


def _usual(gaps: np.ndarray) -> int:
    """The commonest gap; or the shortest, unless that is so rare that a stray time must have made it."""
    lengths, counts = np.unique(gaps, return_counts=True)
    return int(lengths[0 if 4 * counts[0] >= counts.max() else counts.argmax()])


def _month_step(earlier: np.ndarray, later: np.ndarray) -> int:
    return max(1, _usual(_month_and_day(later)[0] - _month_and_day(earlier)[0]))


def _month_and_day(ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Months since 1970, and days of the month from 1."""
    days = ticks // DAY
    # Conversion is slow, and a collection has far more rows than days.
    if days.size and days.size > np.ptp(days) + 1:
        month, day = _month_and_day(np.arange(days.min(), days.max() + 1) * DAY)
        return month[days - days.min()], day[days - days.min()]
    dates = days.astype("M8[D]")
    months = dates.astype("M8[M]")
    return months.astype(np.int64), (dates - months).astype(np.int64) + 1


def _every(count: int, unit: str) -> str:
    return f"every {unit}" if count == 1 else f"every {count} {unit}s"
