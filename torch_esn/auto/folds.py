"""Scoring a setting by free runs on blocks of time that its fits left out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_esn.auto.committee import Candidate, free_runs
from torch_esn.auto.families import Setting
from torch_esn.readouts.left_out import maps_without_each

_MOST_ROWS = 24_000
_MOST_WINDOWS = 16
_ROWS_PER_FEATURE = 20
_ASTRAY = 3.0  # An error, in standard deviations, beyond which one run is no worse than another.
_TIE = 1.02  # The larger of two alphas is the safer, and wins within this factor.


class Trial(NamedTuple):
    """A setting with its best alpha, its error, and its free runs (windows, steps, outputs)."""

    setting: Setting
    error: float
    runs: Tensor


class Protocol(NamedTuple):
    """How free runs are scored.

    Attributes:
        lead: The known steps before each window, which is also the washout of a fit.
        steps: The most steps in a window.
        scored: About how many steps the windows of a block add up to.
        blocks: The number of blocks.
        power: Errors are averaged at this power.
    """

    lead: int
    steps: int
    scored: int
    blocks: int
    power: float


class Folds:
    """Standardised recordings (time, inputs + outputs), cut into blocks of time that hold windows.

    `zero` is where a raw 0 lies in each channel, for the families that are odd about it.

    Attributes:
        histories: All the rows of its recording or excerpt before each window.
        known: The rows before each window, (windows, lead, channels).
        truth: The outputs in each window, NaN beyond the end of its block or recording.
        counts: How many windows each block has.
        limits: (2, outputs): where each output saturates, or the largest float.
    """

    def __init__(
        self, recordings: Sequence[Tensor], inputs: int, protocol: Protocol, zero: Tensor | None = None
    ) -> None:
        self.recordings, self.inputs, self.protocol, self._zero = recordings, inputs, protocol, zero
        self._excerpts = _excerpts(recordings, protocol.lead)
        self.rows = rows = torch.cat(self._excerpts)
        self.outputs, self.limits = rows.shape[1] - inputs, _limits(rows[:, inputs:])
        lengths, lead = np.array([len(excerpt) for excerpt in self._excerpts]), protocol.lead
        ends = np.repeat(lengths.cumsum(), lengths)
        firsts = ends - np.repeat(lengths, lengths)
        usable = np.flatnonzero(np.arange(len(rows)) - firsts >= lead)
        blocks = np.array_split(usable, protocol.blocks)
        self._shuffled = [torch.from_numpy(np.random.default_rng(0).permutation(block)) for block in blocks]
        steps = min(protocol.steps, len(blocks[0]), int(lengths.max()) - lead)
        windows = min(math.ceil(protocol.scored / steps), _MOST_WINDOWS)

        self.histories, ahead, self.counts = [], [], []
        for block in blocks:
            stops = np.minimum(ends[block], block[-1] + 1)
            fitting = np.flatnonzero((stops - block >= steps) | (np.diff(block, prepend=-2) > 1))
            picks = np.unique(np.linspace(0, len(fitting) - 1, windows).round().astype(int))
            for start, stop in zip(block[fitting[picks]], stops[fitting[picks]], strict=True):
                self.histories.append(rows[firsts[start] : start])
                window = rows[start:stop][:steps]
                ahead.append(pad(window, (0, 0, 0, steps - len(window)), value=torch.nan))
            self.counts.append(len(picks))
        input, self.truth = torch.stack(ahead).tensor_split([inputs], 2)
        self.known = torch.stack([history[-lead:] for history in self.histories])
        self._input, self._scored = input.nan_to_num(), self.truth.isfinite()

    def candidate(self, setting: Setting) -> Candidate:
        candidate = Candidate(setting, self.inputs, self.outputs).to(self.rows.device)
        if not setting.bias and self._zero is not None:
            candidate.reservoir.bias -= candidate.reservoir.input_weight @ self._zero
        return candidate

    def error(self, runs: Tensor) -> Tensor:
        """That of each of `runs` (..., windows, steps, outputs), in standard deviations."""
        errors = (runs.clamp(*self.limits) - self.truth).abs().nan_to_num(_ASTRAY).clamp_max(_ASTRAY)
        total = (errors.pow(self.protocol.power) * self._scored).sum((-3, -2, -1))
        return (total / self._scored.sum()) ** (1 / self.protocol.power)

    def trial(self, setting: Setting, alphas: Sequence[float]) -> Trial:
        """Fit without each block in turn, at each of the rising `alphas`, and run freely on that block."""
        settings = [setting._replace(alpha=alpha) for alpha in alphas]
        candidate = self.candidate(settings[0])
        features = torch.cat([chunk for rows in self._excerpts for chunk, _ in candidate.examples(rows)])
        most = _ROWS_PER_FEATURE * max(candidate.width, 200) // self.protocol.blocks
        picks = [block[:most] for block in self._shuffled]
        fitted_rows = sum(map(len, picks[1:]))
        maps = maps_without_each(
            [features[pick] for pick in picks],
            [self.rows[pick, self.inputs :] for pick in picks],
            [one.penalty(fitted_rows) for one in settings],
            precise=settings[0].solver == "qr",
        )

        runs = []
        windows = (one.split(self.counts) for one in (candidate.primed(self.known), self.known, self._input))
        for weights, biases, states, known, input in zip(*maps, *windows, strict=True):
            runs.append(free_runs(candidate.systems(weights, biases), [states] * len(alphas), known, input))
        errors = self.error(together := torch.cat(runs, 1))
        best = last_of_best(errors, _TIE)
        return Trial(settings[best], float(errors[best]), together[best].clone())


def last_of_best(errors: Tensor, tie: float) -> int:
    """The last place whose error is within the factor `tie` of the least."""
    return int((errors <= tie * errors.min()).nonzero()[-1])


def time_scale(recordings: Sequence[Tensor], inputs: int) -> float:
    """The steps in which the slowest output's correlation with its own past falls to a half."""
    outputs = max(recordings, key=len)[:65536, inputs:]
    power = torch.fft.rfft(outputs - outputs.mean(0), 2 * len(outputs), 0).abs().square()
    correlation = torch.fft.irfft(power, dim=0)[: len(outputs)]
    return max(float((correlation > correlation[0] / 2).cumprod(0).sum(0).max()), 1.0)


def _excerpts(recordings: Sequence[Tensor], lead: int) -> list[Tensor]:
    """The recordings, or stretches spread evenly over them if they are long, which bounds a trial's cost."""
    most, total = max(_MOST_ROWS, 100 * lead), sum(map(len, recordings))
    if total <= most:
        return list(recordings)
    pieces = [piece for rows in recordings for piece in rows.tensor_split(math.ceil(8 * len(rows) / most))]
    picks = np.linspace(0, len(pieces) - 1, math.ceil(len(pieces) * most / total)).round().astype(int)
    return [pieces[pick] for pick in picks]


def _limits(outputs: Tensor) -> Tensor:
    """An output saturates at an extreme that it holds exactly for 1 % of the time, as a full tank does."""
    extremes = torch.stack([outputs.amin(0), outputs.amax(0)])
    held = ((outputs[1:] == extremes[:, None]) & (outputs[:-1] == extremes[:, None])).sum(1)
    unlimited = outputs.new_tensor([[-1], [1]]) * torch.finfo(outputs.dtype).max
    return torch.where(held >= max(0.01 * len(outputs), 5), extremes, unlimited)
