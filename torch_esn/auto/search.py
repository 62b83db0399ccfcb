"""The search for a committee: random settings of each family, then ever larger neighbours of the best."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_esn.auto.committee import Committee, consensus
from torch_esn.auto.families import drawn
from torch_esn.auto.folds import Folds, Trial, last_of_best, time_scale
from torch_esn.auto.progress import _Bar

_FIRST_ALPHAS = np.logspace(-19, -1, 7)
_NEARBY_ALPHAS = np.array([0.03, 1.0, 30.0])
_COMMITTEES = (1, 2, 3, 5, 7, 9, 12)
_SHORT = 1500
_WORTH_GROWING = 0.95  # The share of the error that larger reservoirs must get below.


class Round(NamedTuple):
    """So many trials of so many units, near the best `parents` so far."""

    units: int
    trials: int
    parents: int = 0


_ROUNDS = (Round(96, 32), Round(128, 12, 6), Round(160, 8, 4), Round(192, 6, 3))
_LARGE_ROUNDS = (Round(384, 6, 3), Round(768, 3, 2))


class Found(NamedTuple):
    """All trials, best first; those that form the committee; and its free runs in the folds."""

    trials: list[Trial]
    chosen: list[Trial]
    runs: Tensor


def search(
    folds: Folds, families: Sequence[str], hidden_size: int | None, seed: int, reach: float, fewest: int = 1
) -> Found:
    """Draw from the `families` in turn. With a `hidden_size`, only settings of that size are chosen.

    The committee has at least `fewest` members, whose runs have diverged at ± `reach`.
    """
    rng, scale = np.random.default_rng(seed), time_scale(folds.recordings, folds.inputs)
    rounds = _rounds(len(folds.rows), folds.inputs, hidden_size)
    trials: list[Trial] = []
    with _Bar(
        desc="Searching", total=sum(one.trials for one in rounds), delay=0.5, leave=False, disable=None
    ) as bar:
        for this in rounds:
            parents = _parents(trials, this.parents)
            for number in range(this.trials):
                if parents:
                    parent = parents[number % len(parents)].setting
                    setting, alphas = parent.varied(this.units, rng), parent.alpha * _NEARBY_ALPHAS
                else:
                    family = families[number % len(families)]
                    setting, alphas = drawn(family, this.units, folds.inputs, scale, rng), _FIRST_ALPHAS
                trials.append(folds.trial(setting, alphas.tolist()))
                bar.update()
            trials.sort(key=lambda trial: trial.error)
            if this in _LARGE_ROUNDS and not trials[0].error < _WORTH_GROWING * parents[0].error:
                break

    eligible = [trial for trial in trials if hidden_size in (None, trial.setting.units)]
    runs = torch.stack([trial.runs for trial in eligible[: _COMMITTEES[-1]]])
    sizes = [size for size in _COMMITTEES if size >= fewest]
    combined = torch.stack([consensus(runs[:size], reach) for size in sizes])
    # The fewer time scales the data span, the more the best trial owes to luck: a large committee is safer.
    choice = last_of_best(folds.error(combined), 1 + 1.5 * math.sqrt(scale / len(folds.rows)))
    return Found(trials, eligible[: sizes[choice]], combined[choice])


def refitted(folds: Folds, trials: Sequence[Trial]) -> Committee:
    """The settings of `trials`, fitted on all the data."""
    members = [folds.candidate(trial.setting).fit(folds.recordings, folds.protocol.lead) for trial in trials]
    return Committee(members, [trial.error for trial in trials])


def _rounds(rows: int, inputs: int, hidden_size: int | None) -> list[Round]:
    if hidden_size is None and rows < _SHORT and not inputs:  # Here larger reservoirs gain too little.
        return [one._replace(units=3 * one.units // 4) for one in _ROUNDS]
    if hidden_size is None:
        return [*_ROUNDS, *(one for one in _LARGE_ROUNDS if 4 * one.units <= rows)]
    *early, last = _ROUNDS
    return [
        *(one._replace(units=min(one.units, hidden_size)) for one in early),
        last._replace(units=hidden_size),
    ]


def _parents(trials: Sequence[Trial], count: int) -> list[Trial]:
    """The best, with no family in much more than half the places: another may gain more from growing."""
    chosen: list[Trial] = []
    for trial in trials:
        if sum(other.setting.family == trial.setting.family for other in chosen) < count / 2:
            chosen.append(trial)
    return chosen[:count]
