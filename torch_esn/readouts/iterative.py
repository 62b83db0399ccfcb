"""Ridge regression without a Gram matrix."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn import _checks, _ranks
from torch_esn._component import Rules
from torch_esn._warning import warn
from torch_esn.data.arrays import Data
from torch_esn.readouts import memory
from torch_esn.readouts.linear import OfflineReadout
from torch_esn.readouts.moments import ratio
from torch_esn.readouts.rows import NonFiniteError, as_rows, float64_device, learning, saved_tensor
from torch_esn.readouts.spectrum import EPS, sound_eigenpairs
from torch_esn_kernels.gram import block_rows
from torch_esn_kernels.precision import exact_svd

_SUMS = ("signature", "product", "target_sum", "sketch")  # What a pass adds up; the rest stays fixed in it.


class IterativeRidge(OfflineReadout):
    """`Ridge` by preconditioned conjugate gradients, for features too many for a Gram matrix.

    Each iteration is one pass over the same rows, in any order: `accumulate` them all, `solve`, and repeat
    while `wants_another_pass`. `fit` does that. The first pass finds the means; the second sketches the
    Gram matrix's leading eigenvectors (a randomised Nyström approximation), which precondition the rest.
    The weights change only after the last pass.

    Args:
        in_features: Columns of x.
        out_features: Columns of y.
        alpha: Above 0: a number, or one per output. Smaller values take more passes.
        bias: Whether there is a free intercept.
        rank: Of the preconditioner. More takes fewer passes, and up to 32 · in_features · rank bytes. By
            default 1000, or less to keep that under 4 GB.
        tolerance: Stop when each output's preconditioned residual has shrunk by this factor.
        max_passes: Stop here, with a warning.
        device: Of the parameters and the work.
        dtype: Of the parameters.

    Attributes:
        passes_: How many passes the latest fit took, or None.
    """

    _adopted: tuple[str, ...] = ("_learned", "alpha", "rank", "tolerance", "max_passes", "passes_")
    _rules: ClassVar[Rules] = OfflineReadout._rules | {
        "alpha": _checks.anything,  # see `_checked`
        "rank": _checks.integer,
        "tolerance": _checks.share,
        "max_passes": partial(_checks.integer, minimum=3),
    }

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        alpha: Any,
        bias: bool = True,
        rank: int | None = None,
        tolerance: float = 1e-8,
        max_passes: int = 200,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, device, dtype)
        self.alpha, self.tolerance, self.max_passes = alpha, tolerance, max_passes
        self.rank = min(1000, max(1, 125_000_000 // self.in_features)) if rank is None else rank
        self.passes_: int | None = None
        self._renew()

    def _checked(self, name: str, value: Any) -> Any:
        if name == "alpha":
            alphas = _checks.per_item("alpha", value, self.out_features, 0, above=True).tolist()
            return alphas[0] if len(set(alphas)) == 1 else alphas
        value = super()._checked(name, value)
        return min(value, self.in_features) if name == "rank" else value

    def _renew(self) -> None:
        # Both are replaced and never changed in place, so a transaction has nothing to copy.
        self._passes = 0
        self._state: dict[str, Tensor] = {}

    @property
    def wants_another_pass(self) -> bool:
        return self._passes > 0

    def _shapes(self, passes: int) -> dict[str, tuple[int, ...]]:
        """The state during the pass that follows `passes` others."""
        outputs, vectors = (self.out_features,), (self.in_features, self.out_features)
        basis = (self.in_features, self.rank)
        shapes: dict[str, tuple[int, ...]] = {"signature": (3, *outputs), "product": vectors}
        if passes == 0:
            return shapes | {"target_sum": outputs}
        shapes |= {"expected": (3, *outputs), "feature_mean": vectors, "target_mean": outputs, "basis": basis}
        if passes == 1:
            return shapes | {"sketch": basis}
        shapes |= dict.fromkeys(("solution", "residual", "direction"), vectors)
        return shapes | {"values": (self.rank,), "size": outputs, "first_size": outputs}

    def _current(self) -> dict[str, Tensor]:
        """The state on the readout's device, with zeros for the sums that have no term yet."""
        device = float64_device(self.weight.device)
        if not self._state:
            size, what = 32 * self.in_features * self.rank, f"a preconditioner of rank {self.rank:,}"
            memory.require(size, device, what, "Lower rank.")
        return {
            name: self._state[name].to(device)
            if name in self._state
            else torch.zeros(shape, dtype=torch.float64, device=device)
            for name, shape in self._shapes(self._passes).items()
        }

    @learning()
    def accumulate(self, x: Data, y: Data, sample_weight: Data = None) -> None:
        """Take rows of the present pass; see `Accumulator.update`."""
        x, y = self._by_name(x, y)
        x, y, weight = as_rows(x, y, sample_weight, self.in_features, self.out_features, self.weight.device)
        state = {
            name: tensor.clone() if name in _SUMS else tensor for name, tensor in self._current().items()
        }
        weight = (state["product"].new_ones(1, 1) if weight is None else weight).expand_as(y)
        step = block_rows(self.in_features, x.device)
        for rows, targets, weights in zip(x.split(step), y.split(step), weight.split(step), strict=True):
            self._add_block(state, rows.double(), targets.double(), weights)
        self._state, self._by_hand = state, True

    def _add_block(self, state: dict[str, Tensor], x: Tensor, y: Tensor, weight: Tensor) -> None:
        marks = torch.stack([weight, weight * y.square(), weight * x.sum(1, keepdim=True).square()])
        state["signature"] += marks.sum(1)
        if self._passes == 0:
            state["product"].addmm_(x.mT, weight)
            state["target_sum"] += (weight * y).sum(0)
            return
        mean = state["feature_mean"]
        if self._passes == 1:
            image = weight * (y - state["target_mean"])
            centred = x - mean.mean(1)
            state["sketch"].addmm_(centred.mT, weight.mean(1, keepdim=True) * (centred @ state["basis"]))
        else:
            image = weight * (x @ state["direction"] - (mean * state["direction"]).sum(0))
        state["product"].addmm_(x.mT, image).sub_(mean * image.sum(0))

    @learning()
    def solve(self, alpha: Any = None) -> Self:
        """End a pass. After the last one, set the weights."""
        if alpha is not None:
            raise ValueError(
                f"IterativeRidge cannot solve again with alpha={alpha!r}: set its alpha and refit"
            )
        if not self._state:
            raise RuntimeError("IterativeRidge holds no rows: fit or accumulate first")
        state, passes = self._current(), self._passes + 1
        self._check_pass(state)
        state |= (self._after_means, self._after_sketch, self._after_product)[min(self._passes, 2)](state)
        if passes > 1:
            left = float(ratio(state["size"], state["first_size"]).max().sqrt())
            if left <= self.tolerance or passes >= self.max_passes:
                return self._finish(state, passes, left)
        self._state = {name: state[name] for name in self._shapes(passes) if name not in _SUMS}
        self._passes = passes
        return self

    def _check_pass(self, state: dict[str, Tensor]) -> None:
        if not state["signature"].isfinite().all():
            raise NonFiniteError("x, y or sample_weight held NaN, infinity or values too large to square")
        if self._passes and not torch.allclose(state["signature"], state["expected"], rtol=1e-6, atol=0):
            raise ValueError(
                f"pass {self._passes + 1} of IterativeRidge brought other rows than the first: it needs data "
                "that can be read again, with the same noise each time"
            )
        if (state["signature"][0] <= 0).any():
            raise ValueError("every row of an output has a sample_weight of 0: there is nothing to fit")

    def _after_means(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        share = self._has_bias / state["signature"][0]
        generator = torch.Generator().manual_seed(0)
        basis = torch.randn(
            self.in_features, self.rank, generator=generator, dtype=torch.float64, device="cpu"
        )
        return {
            "expected": state["signature"],
            "feature_mean": state["product"] * share,
            "target_mean": state["target_sum"] * share,
            "basis": basis.to(share.device),
        }

    def _after_sketch(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        values, vectors = sound_eigenpairs(state["basis"].mT @ state["sketch"], EPS)
        whitening = torch.nn.functional.pad(vectors / values.sqrt(), (0, self.rank - len(values)))
        basis, singular, _ = exact_svd(state["sketch"] @ whitening)
        residual = state["product"]
        start = {"basis": basis, "values": singular.square(), "residual": residual}
        direction = self._preconditioned(start, residual)
        size = (residual * direction).sum(0)
        return start | {"solution": 0 * residual, "direction": direction, "size": size, "first_size": size}

    def _after_product(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        direction = state["direction"]
        image = state["product"] + direction.new_tensor(self.alpha) * direction
        step = ratio(state["size"], (direction * image).sum(0))
        residual = state["residual"] - step * image
        preconditioned = self._preconditioned(state, residual)
        size = (residual * preconditioned).sum(0).clamp_min(0)
        return {
            "solution": state["solution"] + step * direction,
            "residual": residual,
            "direction": preconditioned + ratio(size, state["size"]) * direction,
            "size": size,
        }

    def _preconditioned(self, state: dict[str, Tensor], residual: Tensor) -> Tensor:
        """Bring the sketched eigenvalues down to the least of them, and leave the other directions alone."""
        shifted = state["values"][:, None] + residual.new_tensor(self.alpha)
        shrinkage = (shifted[-1] / shifted).clamp_min(1e3 * EPS) - 1
        return residual + state["basis"] @ (shrinkage * (state["basis"].mT @ residual))

    def _finish(self, state: dict[str, Tensor], passes: int, left: float) -> Self:
        if left > self.tolerance:
            warn(
                f"IterativeRidge did not converge in {passes} passes: the residual is {left:.1e}, above the "
                f"tolerance {self.tolerance:g}. Raise max_passes, rank or alpha"
            )
        solution = state["solution"]
        self._set_map(solution.mT, state["target_mean"] - (state["feature_mean"] * solution).sum(0))
        self.passes_ = passes
        self.reset()
        return self

    @learning()
    def all_reduce(self, group: Any = None) -> None:
        state = self._current()
        self._state = state | {
            name: _ranks.add_up(state[name].clone(), group) for name in _SUMS if name in state
        }

    @learning()
    def progress(self) -> dict[str, Tensor]:
        tensors = {
            name: t.clone(memory_format=torch.contiguous_format) for name, t in self._current().items()
        }
        return tensors | {"passes": torch.tensor(self._passes, dtype=torch.float64, device="cpu")}

    @learning()
    def restore_progress(self, progress: Mapping[str, Tensor]) -> None:
        passes = _checks.integer("the saved passes", int(saved_tensor(progress, "passes", ())), 0)
        shapes = self._shapes(passes)
        self._state = {name: saved_tensor(progress, name, shape).clone() for name, shape in shapes.items()}
        self._passes = passes
