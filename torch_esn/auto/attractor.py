"""Forecasts of deterministic systems, by closed loops that see all channels together."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_esn._component import Settings
from torch_esn.auto.committee import Committee, Float64Component, Scaling, consensus
from torch_esn.auto.determinism import looks_deterministic
from torch_esn.auto.folds import Folds, Protocol, time_scale
from torch_esn.auto.search import refitted, search
from torch_esn.auto.selection import Task

Rival = Callable[[list[np.ndarray]], np.ndarray]
"""Forecasts (series, horizon, channels) from histories (time, channels)."""

_FAMILIES = ("flow", "embedding", "nonlinear")
_SYMMETRIC_FAMILIES = ("flow", "odd flow", "embedding", "odd embedding", "nonlinear", "odd flow")
_FEWEST_STEPS, _SHORTEST_STRETCH, _MOST_CHANNELS = 200, 100, 16
_BLOCKS, _FEWEST_MEMBERS = 4, 3
_WINDOW_STEPS = (20, 1000)
_REACH = 1.5  # A run has diverged at this multiple of the largest value in the data.
_WORTH_USING = 0.8  # The share of the rival's error that the loops must get below, on ample data.
_CHECKED_STEPS, _STRANGE = 3, 10.0
_SERIES_AT_ONCE = 64
_LEVELS = np.linspace(0, 1, 201)


class Outlook(NamedTuple):
    """Forecasts and the sizes of their errors: (series, horizon, channels), NaN where there is none."""

    forecast: np.ndarray
    sizes: np.ndarray


class Attractor(Float64Component):
    """A committee of closed loops with no inputs, and what its held-out runs showed.

    Attributes:
        lead: The known steps that set the state.
        share: Its held-out error over the rival's, as a geometric mean over the steps ahead.
        typical: (horizon, channels): the mean held-out error, in standard deviations.
        worst: The largest held-out error within the first few steps.
        quantiles: Of the held-out errors over their predicted sizes.
    """

    typical: Tensor
    quantiles: Tensor
    _fixed = ("horizon", "lead", "share", "worst", "tried")

    def __init__(
        self,
        scaling: Scaling,
        committee: Committee,
        horizon: int,
        lead: int,
        share: float,
        worst: float,
        tried: int,
    ) -> None:
        super().__init__()
        self.scaling, self.committee = scaling, committee
        self.horizon, self.lead, self.share, self.worst, self.tried = horizon, lead, share, worst, tried
        self.steps = 2 * lead
        self.register_buffer("typical", scaling.mean.new_zeros(horizon, scaling.channels))
        self.register_buffer("quantiles", scaling.mean.new_zeros(len(_LEVELS)))

    def _config(self) -> Settings:
        return super()._config() | dict(self.named_children())

    @staticmethod
    def fitted(series: Sequence[np.ndarray], task: Task, rival: Rival) -> "Attractor | None":
        """None unless the series look deterministic, and closed loops clearly forecast them better."""
        if task.hidden_size == 0 or series[0].shape[1] > _MOST_CHANNELS:
            return None
        stretches = [torch.tensor(rows, device=task.device) for one in series for rows in _stretches(one)]
        if sum(map(len, stretches)) < _FEWEST_STEPS:
            return None
        scaling = Scaling(series[0].shape[1]).fit(torch.cat(stretches))
        recordings = list(map(scaling, stretches))
        if not looks_deterministic(recordings, task.seasons):
            return None

        zero = scaling(torch.zeros(scaling.channels))
        folds, reach = Folds(recordings, 0, _protocol(recordings, task.horizon), zero), _REACH * scaling.size
        families = _SYMMETRIC_FAMILIES if zero.abs().max() < 1 else _FAMILIES
        trials, chosen, runs = search(folds, families, task.hidden_size, task.seed, reach, _FEWEST_MEMBERS)
        histories = [scaling.restored(rows).cpu().numpy() for rows in folds.histories]
        rivals, runs = scaling(torch.from_numpy(rival(histories))), runs[:, : task.horizon]
        truth, rivals = folds.truth[:, : task.horizon], rivals[:, : runs.shape[1]]
        errors, theirs = (torch.where(runs.isnan(), rivals, runs) - truth).abs(), (rivals - truth).abs()
        # The rival has too little history in the first block. Only in the last did the loops see no future.
        shares, latest = (
            _shares(errors[windows], theirs[windows])
            for windows in (slice(folds.counts[0], None), slice(-folds.counts[-1], None))
        )
        share = float(shares.log().mean().exp())
        if not (share < _convincing_share(folds) and latest.prod() < 1 and shares.max() < 1 / _WORTH_USING):
            return None

        worst = float(errors[:, :_CHECKED_STEPS].nan_to_num().max())
        settings = task.horizon, folds.protocol.lead, share, worst, len(trials)
        attractor = Attractor(scaling, refitted(folds, chosen), *settings)
        attractor._calibrate(torch.stack([trial.runs[:, : task.horizon] for trial in chosen]), runs, errors)
        return attractor

    def _calibrate(self, members: Tensor, runs: Tensor, errors: Tensor) -> None:
        typical = errors.nanmean(0).nan_to_num().cummax(0).values
        self.typical = typical[torch.arange(self.horizon).clamp_max(len(typical) - 1)]
        ratios = (errors / self._sizes(members, runs)).flatten().cpu().numpy()
        self.quantiles.copy_(torch.from_numpy(np.nanquantile(ratios, _LEVELS)))

    def _sizes(self, members: Tensor, runs: Tensor) -> Tensor:
        """The usual error so far ahead, and how far the members have drifted apart in this run."""
        spread = (members - runs).abs().nan_to_num(1.0).clamp_max(1.0).mean(0)
        return (self.typical[: runs.shape[1]] + spread).cummax(1).values + torch.finfo(runs.dtype).eps

    def quantile(self, level: float) -> float:
        """What turns the sizes of errors into the half-widths of intervals."""
        return float(np.interp(level, _LEVELS, self.quantiles.cpu().numpy()))

    def forward(self, series: Sequence[np.ndarray]) -> Outlook:
        """There is no forecast after a gap, for a series unlike those fitted, or once all runs diverge."""
        outlook = Outlook(*np.full((2, len(series), self.horizon, self.scaling.channels), np.nan))
        lengths = np.array([_unbroken_end(one[-self.steps :]) for one in series])
        for length in np.unique(lengths[lengths > 2 * _CHECKED_STEPS]):
            alike = np.flatnonzero(lengths == length)
            for group in np.array_split(alike, math.ceil(len(alike) / _SERIES_AT_ONCE)):
                known = self.scaling(torch.from_numpy(np.stack([series[index][-length:] for index in group])))
                members, runs = self._runs(known, self.horizon)
                runs[~self._familiar(known)] = torch.nan
                outlook.forecast[group] = self.scaling.restored(runs).cpu().numpy()
                outlook.sizes[group] = (self._sizes(members, runs) * self.scaling.scale).cpu().numpy()
        return outlook

    def _runs(self, known: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        members = self.committee(known, known.new_empty(len(known), steps, 0))
        return members, consensus(members, _REACH * self.scaling.size)

    def _familiar(self, known: Tensor) -> Tensor:
        """Whether the loops foresee the last few steps of each series about as well as they should."""
        before, last = known.tensor_split([-_CHECKED_STEPS], 1)
        misses = (self._runs(before, _CHECKED_STEPS)[1] - last).abs().amax((1, 2))
        usual_step = known.diff(dim=1).abs().mean((1, 2))
        return misses <= (usual_step / _STRANGE).clamp_min(_STRANGE * self.worst)

    def account(self) -> list[str]:
        return [
            f"The series look deterministic, and closed loops make {self.share:.2g} of the blend's error.",
            f"They forecast in its place. These are the best of {self.tried} settings:",
            *self.committee.account(),
        ]


def _stretches(values: np.ndarray) -> list[np.ndarray]:
    """The long runs of rows with nothing missing."""
    if len(values) < _SHORTEST_STRETCH:
        return []
    edges = np.flatnonzero(np.diff(~np.isnan(values).any(1), prepend=False, append=False))
    return [values[start:stop] for start, stop in edges.reshape(-1, 2) if stop - start >= _SHORTEST_STRETCH]


def _unbroken_end(values: np.ndarray) -> int:
    """How many rows follow the last gap."""
    return int((~np.isnan(values[::-1]).any(1)).cumprod().sum())


def _protocol(recordings: Sequence[Tensor], horizon: int) -> Protocol:
    lengths = list(map(len, recordings))
    lead = min(max(50, round(4 * time_scale(recordings, 0))), int(np.median(lengths)) // 4, 500)
    block = (sum(lengths) - lead * len(lengths)) // _BLOCKS
    steps = min(int(np.clip(horizon, *_WINDOW_STEPS)), max(2 * block // 3, 1))
    return Protocol(lead, steps, max(4 * steps, 400), _BLOCKS, power=1)


def _convincing_share(folds: Folds) -> float:
    """The fewer independent windows the data hold, the more the best of many settings owes to luck."""
    windows = len(folds.rows) / (folds.truth.shape[1] + time_scale(folds.recordings, 0))
    return min(_WORTH_USING, math.exp(-1.5 / math.sqrt(windows)))


def _shares(errors: Tensor, theirs: Tensor) -> Tensor:
    """For each channel, the geometric mean over the steps ahead of one mean error over another."""
    ours, others = (one.nanmean(0) + 1e-12 for one in (errors, theirs))
    return (ours / others).log().nanmean(0).exp()
