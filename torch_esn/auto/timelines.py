"""Where the rows of a table fall on a regular grid of times, and which times come next."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from typing_extensions import Self

from torch_esn.auto import calendars
from torch_esn.auto.calendars import Even, Grid
from torch_esn.auto.clocks import Clock

_JITTER = 0.25  # of the usual gap
_MOST_STEPS_PER_ROW = 20
_TELLING_RUN = 8  # so many equal gaps are a step of their own, and not rows missing by chance


class IrregularTimesError(ValueError):
    """The times of a table lie on no regular grid."""


@dataclass(frozen=True)
class Timeline:
    """A grid on a clock. Days follow the `wall` clock through daylight saving, and hours as a rule do not."""

    clock: Clock
    grid: Grid
    wall: bool = False

    @classmethod
    def infer(cls, clock: Clock, earlier: np.ndarray, later: np.ndarray) -> Self:
        """The grid that holds these pairs of successive times with the fewest gaps, or else a near one."""
        if not len(earlier):
            if clock.dated:
                raise IrregularTimesError("series must have at least two times, to show its step, got one")
            return cls(clock, Even(1, dated=False))
        pairs = {False: (earlier, later)}
        if clock.zone and (np.diff(walls := clock.to_wall(np.stack([earlier, later])), axis=0) > 0).all():
            on_wall = {True: (walls[0], walls[1])}
            pairs = on_wall | pairs if np.median(later - earlier) > 12 * calendars.HOUR else pairs | on_wall
        guesses = [
            cls(clock, grid, wall)
            for wall, pair in pairs.items()
            for grid in calendars.exact_grids(*pair, clock.dated)
        ]
        # The series of a collection share their dates, so each pair of dates need be tried only once.
        once = _distinct_pairs(earlier, later)
        if exact := [guess for guess in guesses if not guess.strays(*once, tolerance=0).any()]:
            return min(exact, key=lambda guess: guess.steps(*once).sum())
        wall, pair = next(iter(pairs.items()))
        rough = calendars.rough_grids(*pair, clock.dated)
        return cls(clock, min(rough, key=lambda grid: _strays(grid, *pair, _JITTER).sum()), wall)

    def steps(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """The nearest whole number of steps between each pair of times."""
        return self.grid.steps(self._local(earlier), self._local(later))

    def shift(self, ticks: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The times that many steps later."""
        shifted = self.grid.shift(self._local(ticks), steps)
        return self.clock.from_wall(shifted) if self.wall else shifted

    def strays(self, earlier: np.ndarray, later: np.ndarray, tolerance: float = _JITTER) -> np.ndarray:
        """Which of the later times are not a whole number of steps after the earlier."""
        return _strays(self.grid, self._local(earlier), self._local(later), tolerance)

    def _local(self, ticks: np.ndarray) -> np.ndarray:
        return self.clock.to_wall(ticks) if self.wall else ticks


def place_rows(
    clock: Clock, ticks: np.ndarray, owners: np.ndarray, label: Callable[[int], str], like: Timeline | None
) -> tuple[Timeline, np.ndarray]:
    """The timeline of sorted rows, and the place of each when the series, gaps and all, are laid end to end.

    Args:
        clock: The type of the times.
        ticks: The time of each row, rising within each series.
        owners: The number of each row's series, rising from 0.
        label: Names a series in a message.
        like: A timeline that dates must keep to, such as the one that a model was fitted on.
    """
    within = np.diff(owners) == 0
    earlier, later, owners = ticks[:-1][within], ticks[1:][within], owners[1:][within]

    def refuse(pair: int, expected: str, advice: str) -> IrregularTimesError:
        times = dict.fromkeys(clock.spell(time[pair]) for time in (earlier, later))
        got = " and then ".join(times) + " twice" * (len(times) == 1)
        return IrregularTimesError(f"{label(owners[pair])} must {expected}, got {got}: {advice}")

    if (repeated := earlier == later).any():
        advice = "combine the rows, or tell their series apart with id_col"
        raise refuse(int(repeated.argmax()), "have one row for each time", advice)
    if like and like.clock.dated and clock.dated:
        timeline, source = Timeline(clock, like.grid, like.wall), " like those of the fit"
    else:
        timeline, source = Timeline.infer(clock, earlier, later), ""
    regular = f"have regular times ({timeline.grid}){source}"
    if (strays := timeline.strays(earlier, later)).any():
        raise refuse(int(strays.argmax()), regular, "mend the time, or resample the series")
    steps = timeline.steps(earlier, later)
    if steps.sum() > _MOST_STEPS_PER_ROW * len(ticks):
        expected = f"{regular} with a row for at least one step in {_MOST_STEPS_PER_ROW}"
        raise refuse(int(steps.argmax()), expected, "mend the time, or drop the rows before the gap")
    if (slower := _slower(steps, owners)).any():
        raise refuse(int(slower.argmax()), regular, "forecast series with other steps apart")
    advances = np.ones(len(ticks), np.int64)
    advances[1:][within] = steps
    return timeline, advances.cumsum() - 1


def _distinct_pairs(earlier: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    times = calendars.distinct(earlier, later)
    pairs = times.searchsorted(earlier) * len(times) + times.searchsorted(later)
    first, second = np.divmod(calendars.distinct(pairs), len(times))
    return times[first], times[second]


def _strays(grid: Grid, earlier: np.ndarray, later: np.ndarray, tolerance: float) -> np.ndarray:
    steps = grid.steps(earlier, later)
    allowed = tolerance * np.median((later - earlier) / steps.clip(1)) if tolerance and len(steps) else 0
    return (steps < 1) | (np.abs(grid.shift(earlier, steps) - later) > allowed)


def _slower(steps: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The gaps of those series that keep to a longer step than the grid's, as quarters do among months."""
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    counts = np.diff(starts, append=len(steps))
    least, most = np.minimum.reduceat(steps, starts), np.maximum.reduceat(steps, starts)
    return np.repeat((least > 1) & (most <= 1.15 * least) & (counts >= _TELLING_RUN), counts)
