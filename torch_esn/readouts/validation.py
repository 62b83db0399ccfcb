"""Choosing alpha by the error on held-out rows."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_esn import _checks
from torch_esn.readouts.accumulators import Accumulator
from torch_esn.readouts.linear import OfflineReadout
from torch_esn.readouts.rows import NonFiniteError, learning

Folds = Sequence[Accumulator]


class AlphaScores(NamedTuple):
    """A grid of alphas, scored on held-out rows."""

    alphas: Tensor
    """The grid, (alphas,)."""
    errors: Tensor
    """Mean squared errors, (alphas, out_features)."""
    best: float | list[float]
    """The alpha that the readout now has, or one per output."""


class PenalisedReadout(OfflineReadout):
    """A readout that can solve for any alpha from the same statistics."""

    @abstractmethod
    def new_statistics(self) -> Accumulator:
        """An empty accumulator of the kind that this readout's solver takes, on its device."""

    @abstractmethod
    def _maps(self, alphas: Sequence[float], folds: Folds | None) -> tuple[Tensor, Tensor]:
        """Weights (alphas, out, in) and biases (alphas, out), from some folds or the readout's own rows."""

    @abstractmethod
    def _take(self, folds: Folds) -> None:
        """Make the rows of some folds the readout's own."""

    def validate(
        self, validation: Accumulator, alphas: Any = None, *, per_output: bool = False
    ) -> AlphaScores:
        """Score a grid of alphas on held-out rows, and solve with the best.

        Args:
            validation: The statistics of the held-out rows, of any kind.
            alphas: The grid; by default the powers of ten from 1e-10 to 1e4.
            per_output: Choose an alpha for each output, rather than the one of least mean error.
        """
        self._check_held_out("validation", validation)
        scores = self._scores([(None, validation)], alphas, per_output)
        self.solve(scores.best)
        return scores

    def cross_validate(
        self, folds: Sequence[Accumulator], alphas: Any = None, *, per_output: bool = False
    ) -> AlphaScores:
        """Score a grid of alphas by holding out each fold in turn, then fit all folds with the best.

        Args:
            folds: The statistics of two or more blocks of rows. They replace the readout's own.
            alphas: As in `validate`.
            per_output: As in `validate`.
        """
        if not isinstance(folds, Sequence) or len(folds) < 2:
            raise ValueError(f"folds must be a list of at least 2 accumulators, got {folds!r}")
        for index, fold in enumerate(folds):
            self._check_held_out(f"folds[{index}]", fold)
        scores = self._scores(_each_held_out(folds), alphas, per_output)
        with self.transaction(fresh=True):
            self._take(folds)
            self.solve(scores.best)
        return scores

    def _blocked_alpha(self, blocks: Folds, least: float) -> float:
        """The alpha from `least` up that best predicts each block from the others, to half a decade."""
        blocks = [block for block in blocks if not block.empty]
        zeros = torch.zeros(1, self.out_features, self.in_features, device=self.weight.device)
        informed = sum(block._squared_errors(zeros, zeros[..., 0])[1].cpu() > 0 for block in blocks)
        for output in (torch.as_tensor(informed) < 2).nonzero()[:1]:
            raise ValueError(
                f"alpha='blocked' needs rows of positive weight in two stretches of the data, got those of "
                f"output {int(output)} in one: give alpha as a number, or 'auto'"
            )
        # Decades above `least`. Each costs a factorisation for every block, so the search closes in.
        scores: dict[float, float] = {}
        tried: list[float] = list(range(0, 21, 2))
        for step in (1, 0.5, 0):
            errors = self._scores(_each_held_out(blocks), [least * 10**d for d in tried], False).errors
            # Logarithms, so that no output counts for more because of its units.
            scores |= zip(tried, errors.clamp_min(1e-300).log().sum(1).tolist(), strict=True)
            best = min(scores, key=scores.__getitem__)
            tried = [decades for decades in (best - step, best + step) if decades > 0]
        return least * 10**best

    def _check_held_out(self, name: str, statistics: Accumulator) -> None:
        if not isinstance(statistics, Accumulator):
            raise TypeError(f"{name} must be an accumulator of statistics, got {type(statistics).__name__}")
        if (statistics.in_features, statistics.out_features) != (self.in_features, self.out_features):
            raise ValueError(
                f"{name} must have {self.new_statistics().extra_repr()}, got {statistics.extra_repr()}"
            )
        if statistics.empty:
            raise ValueError(f"{name} must hold rows, got empty statistics")

    @learning()
    def _scores(
        self, splits: Iterable[tuple[Folds | None, Accumulator]], alphas: Any, per_output: bool
    ) -> AlphaScores:
        per_output = _checks.flag("per_output", per_output)
        alphas = [10.0**power for power in range(-10, 5)] if alphas is None else alphas
        if isinstance(alphas, str) or not hasattr(alphas, "__len__") or len(alphas) == 0:
            raise ValueError(f"alphas must be a list of at least one number, got {alphas!r}")
        grid = torch.from_numpy(_checks.per_item("alphas", alphas, len(alphas), 0))
        errors, totals = grid.new_zeros(len(grid), self.out_features), grid.new_zeros(self.out_features)
        for training, held_out in splits:
            scored = held_out._without_noise or held_out
            error, total = scored._squared_errors(*self._maps(grid.tolist(), training))
            errors, totals = errors + error.cpu(), totals + total.cpu()
        if (totals == 0).any():
            raise ValueError(f"output {int(totals.argmin())} has no held-out row of positive sample_weight")
        errors /= totals
        if not errors.isfinite().all():
            raise NonFiniteError("the held-out statistics are not finite: their rows held NaN or infinity")
        best = grid[errors.argmin(0)].tolist() if per_output else float(grid[errors.mean(1).argmin()])
        return AlphaScores(grid, errors, best)


def _each_held_out(folds: Folds) -> Iterable[tuple[Folds, Accumulator]]:
    return (([*folds[:k], *folds[k + 1 :]], fold) for k, fold in enumerate(folds))
