"""Windows cut from many series, and their scaling."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_CHUNK_VALUES = 2**19
# Logarithms of values that span more than this would let the smallest decide the forecast.
_WIDEST_RATIO = 1e4
SPIKE = 5  # Times a window's mean change from step to step.


class Origins(NamedTuple):
    """Points from which to forecast: for each, a series and how many of its steps are known there."""

    series: Tensor
    steps: Tensor

    @property
    def size(self) -> int:
        return len(self.series)

    def take(self, rows: Tensor | slice) -> "Origins":
        return Origins(self.series[rows], self.steps[rows])

    def chunks(self, width: int) -> Iterator["Origins"]:
        """Runs of origins whose windows, of `width` values each, take bounded memory."""
        size = max(16, _CHUNK_VALUES // width)
        return (self.take(slice(start, start + size)) for start in range(0, self.size, size))


@dataclass(frozen=True)
class Panel:
    """Series of one channel, end to end in float64 on the CPU. Gaps are filled, and marked in `observed`."""

    values: Tensor
    observed: Tensor
    starts: Tensor
    lengths: Tensor

    @staticmethod
    def of(series: Sequence[np.ndarray], season: int = 1) -> "Panel":
        """Each series starts at its first observed value, which it must have."""
        values = np.concatenate(series)
        observed = ~np.isnan(values)
        lengths = np.array([len(one) for one in series])
        starts = lengths.cumsum() - lengths
        for index in np.flatnonzero(~np.logical_and.reduceat(observed, starts)).tolist():
            late = int(np.isnan(series[index]).argmin())
            starts[index], lengths[index] = starts[index] + late, lengths[index] - late
            values[starts[index] :][: lengths[index]] = filled(series[index][late:], season)
        return Panel(*map(torch.from_numpy, (values, observed, starts, lengths)))

    def __len__(self) -> int:
        return len(self.lengths)

    def cut(self, lengths: Tensor) -> "Panel":
        """The first `lengths` steps of each series."""
        return replace(self, lengths=lengths)

    def ends(self) -> Origins:
        return Origins(torch.arange(len(self)), self.lengths)

    def sample(self, first: Tensor, last: Tensor, most: int, rng: np.random.Generator) -> Origins:
        """Up to `most` origins, shuffled, that know from `first` to `last` steps of their series.

        None lies in a gap, whose filling has seen what follows.
        """
        counts = (last - first + 1).clamp_min(0)
        ends, total = counts.cumsum(0), int(counts.sum())
        # One from each of equal stretches, which spreads them evenly and needs no list of all.
        edges = np.linspace(0, total, min(most, total) + 1).astype(np.int64)
        picks = torch.from_numpy(rng.permutation(rng.integers(edges[:-1], edges[1:])))
        series = torch.searchsorted(ends, picks, right=True)
        origins = Origins(series, last[series] + 1 - (ends[series] - picks))
        return origins.take(self.observed[self.starts[series] + origins.steps - 1])

    def past(self, origins: Origins, steps: int) -> Tensor:
        """The `steps` values before each origin; NaN before the series starts."""
        places, inside = self._places(origins, torch.arange(-steps, 0))
        return self.values.take(places).masked_fill_(~inside, torch.nan)

    def future(self, origins: Origins, steps: int) -> Tensor:
        """The `steps` values after each origin; NaN where none was observed."""
        places, inside = self._places(origins, torch.arange(steps))
        return self.values.take(places).masked_fill_(~(inside & self.observed.take(places)), torch.nan)

    def seen(self, origins: Origins, steps: int) -> Tensor:
        """Which of the `steps` values before each origin were observed."""
        places, inside = self._places(origins, torch.arange(-steps, 0))
        return inside & self.observed.take(places)

    def gaps(self, origins: Origins) -> Tensor:
        """How many values are missing just before each origin."""
        places = self.starts[origins.series] + origins.steps - 1
        edges = torch.cat([places[:1] * 0, (self.observed[:-1] & ~self.observed[1:]).nonzero()[:, 0]])
        latest = edges[torch.searchsorted(edges, places, right=True) - 1]
        return torch.where(self.observed[places], 0, places - latest)

    def closed(self, origins: Origins, period: int) -> tuple["Panel", Origins]:
        """The series with whole periods cut out of their gaps, and the same origins in them.

        What fills a gap is smooth, and would hide how noisy a series is.
        """
        filling = (~self.observed & ~self.values.isnan()).numpy()
        firsts, stops = np.flatnonzero(np.diff(filling, prepend=False, append=False)).reshape(-1, 2).T
        cuts = (stops - firsts - 1) // period * period
        if not cuts.any():
            return self, origins
        values, kept = self.values.numpy().copy(), np.ones(len(filling), bool)
        firsts, cuts, starts = firsts[cuts > 0], cuts[cuts > 0], self.starts.numpy()
        # What follows a cut is moved to meet what precedes it.
        for series in np.unique(owners := np.searchsorted(starts, firsts, "right") - 1):
            own = slice(*np.searchsorted(owners, [series, series + 1]))
            moves = np.zeros(int(self.lengths[series]))
            for first, cut in zip(firsts[own], cuts[own], strict=True):
                kept[first : first + cut] = False
                moves[first + cut - starts[series]] = values[first + cut - 1] - values[first - 1]
            values[starts[series] :][: len(moves)] -= moves.cumsum()
        places = torch.from_numpy(np.r_[0, kept.cumsum()])
        begins, ends = places[self.starts], places[self.starts + self.lengths]
        panel = Panel(torch.from_numpy(values[kept]), self.observed[kept], begins, ends - begins)
        steps = places[self.starts[origins.series] + origins.steps] - begins[origins.series]
        return panel, Origins(origins.series, steps)

    def _places(self, origins: Origins, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The places at `offsets` from the origins, held within each series, and which were inside it."""
        times = origins.steps[:, None] + offsets
        held = times.clamp_min(0).minimum(self.lengths[origins.series, None] - 1)
        return self.starts[origins.series, None] + held, held == times


def filled(series: np.ndarray, season: int) -> np.ndarray:
    """A series whose gaps follow its slope and its usual season, and meet the values at their edges."""
    times, seen = np.arange(len(series)), ~np.isnan(series)
    known = times[seen]
    season = season if len(known) >= 2 * season else 1
    # Over whole seasons, so that the slope takes up none of the pattern.
    lag = season * max(1, len(series) // (3 * season))
    pattern = times * _median(series[lag:] - series[:-lag]) / lag
    if season > 1:
        flat = series - pattern - _median(series - pattern)
        cycles = np.pad(flat, (0, -len(flat) % season), constant_values=np.nan).reshape(-1, season)
        pattern += _median(cycles)[times % season]
    return np.where(seen, series, np.interp(times, known, (series - pattern)[seen]) + pattern)


def _median(values: np.ndarray) -> np.ndarray:
    """Over the first axis, of what is not NaN; 0 if nothing is."""
    return torch.from_numpy(values).nanmedian(0).values.nan_to_num().numpy() if len(values) else np.zeros(())


def has_logarithm(past: Tensor) -> Tensor:
    """Which windows are positive, and far enough from zero for logarithms; (windows, 1)."""
    low, high = extremes(past)
    return low * _WIDEST_RATIO > high.abs()


def extremes(past: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest value of each window, as (windows, 1)."""
    return torch.where(past.isnan(), past[:, -1:], past).aminmax(dim=1, keepdim=True)


def masked_mean(values: Tensor, seen: Tensor) -> Tensor:
    """The mean of each row where `seen` is 1, as (rows, 1); 0 if it never is."""
    return (values * seen).sum(-1, keepdim=True) / seen.sum(-1, keepdim=True).clamp_min(1)


def changes(values: Tensor, seen: Tensor, lag: int) -> tuple[Tensor, Tensor]:
    """Differences over `lag` steps, and where both of their ends are seen."""
    return values[:, lag:] - values[:, :-lag], seen[:, :-lag]


def despiked(past: Tensor, seasons: Sequence[int]) -> Tensor:
    """Windows whose values far beyond their neighbours, in time and in season, are drawn back to those."""
    usual = past.diff(dim=1).abs_().nanmean(1, keepdim=True)
    above, below = past[:, 1:-1] - past[:, :-2], past[:, 1:-1] - past[:, 2:]
    rows, steps = ((above.abs().minimum(below.abs()) > SPIKE * usual) & (above * below > 0)).nonzero().T
    if not len(rows):
        return past
    lags = torch.tensor([1, *seasons])
    places = steps[:, None] + 1 + torch.cat([lags, -lags])
    inside = (places >= 0) & (places < past.shape[1])
    low, high = extremes(past[rows[:, None], torch.where(inside, places, places[:, :1])].flip(1))
    spikes = past[rows, steps + 1][:, None]
    tamed = spikes.clamp(low, high)
    tamed = torch.where((spikes - tamed).abs() > SPIKE * usual[rows], tamed, spikes)
    return past.index_put((rows, steps + 1), tamed[:, 0])


class Scaled:
    """Windows less their recent mean and over their spread, so that all series look alike to a readout.

    The scaling is done in float64, so a large offset costs no digits.

    Args:
        past: (windows, steps), NaN before a series starts.
        season: The steps over which the recent mean is taken, and changes are measured.
        log: Whether to take the logarithms of the windows that have them.
        like: A tensor with the device and dtype to work in.

    Attributes:
        values: The scaled windows, 0 before a series starts.
        seen: 1 from where a series starts, 0 before.
    """

    def __init__(self, past: Tensor, season: int, log: bool, like: Tensor) -> None:
        self._season = season
        self._logged = has_logarithm(past) if log else None
        past = self._transformed(past)
        last = past[:, -1:]  # Measured from one of its values, a constant is exactly zero.
        self._centre = last + (past[:, -max(season, 4) :] - last).nanmean(1, keepdim=True)
        centred, seen = (past - self._centre).nan_to_num_(), ~past.isnan()
        self.scale = centred.abs().sum(1, keepdim=True) / seen.sum(1, keepdim=True)
        self.values = centred.div_(self.scale).nan_to_num_().to(like)
        self.seen = seen.to(like)

    def _transformed(self, values: Tensor) -> Tensor:
        return values if self._logged is None else torch.where(self._logged, values.log(), values)

    def unit(self) -> Tensor:
        """The seasonal naive's mean error within each window, in which errors are measured; (windows, 1)."""
        steps, seen = changes(self.values, self.seen, min(self._season, self.values.shape[1] - 1))
        return torch.where(seen.any(1, keepdim=True), masked_mean(steps.abs(), seen), 1).clamp_min(3e-3)

    def encode(self, future: Tensor) -> Tensor:
        """Later values on the windows' scale; not finite where they have no place on it."""
        return ((self._transformed(future) - self._centre) / self.scale).to(self.values)

    def decode(self, forecast: Tensor) -> Tensor:
        values = forecast.cpu().double() * self.scale + self._centre
        return values if self._logged is None else torch.where(self._logged, values.exp(), values)
