"""Recursive least squares."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn import _checks
from torch_esn._component import Rules
from torch_esn._warning import warn
from torch_esn.readouts import memory
from torch_esn.readouts.moments import ratio
from torch_esn.readouts.online import OnlineReadout
from torch_esn.readouts.ridge import Ridge
from torch_esn.readouts.rows import float64_device, learning
from torch_esn_kernels import Lesson, blas, circuit_ops
from torch_esn_kernels import rls as kernels

_BLOCK_ROWS = 4096
_GROWTH = 100.0  # How far forgetting may inflate P between two looks at it.
_FADED_ALPHA = 1e-4  # The share of alpha that is put back where forgetting has left less.
# One entry per set of outputs with the same sample weights: a single one until the weights differ.
_PER_WEIGHTING = ("root", "feature_mean", "total")

# Runs some steps of a closed loop with a weight and bias, and gives them as learned, with the root and mean.
LearningLoop = Callable[[slice, tuple[Tensor, Tensor], Lesson], Sequence[Tensor]]


class Tracking(NamedTuple):
    """How RLS is expected to follow a changing system (Jaeger 2003, eq. 7)."""

    misadjustment: float
    """The settled error exceeds the best offline one by this share: taps · (1 − λ) / (1 + λ)."""
    time_constant: float
    """Steps in which old rows fade by a factor e: 1 / (1 − λ)."""


class RLS(OnlineReadout):
    """Recursive least squares: after row n, the weights minimise

        Σᵢ λⁿ⁻ⁱ wᵢ (yᵢ − weight · xᵢ − bias)² + λⁿ alpha · |weight|²

    Without forgetting that is `Ridge`. A row costs O(in_features²). Where the input leaves directions
    unexcited, forgetting would inflate the gain without bound; there, steps are held back by 1e-4 · alpha.

    Args:
        in_features: Columns of x.
        out_features: Columns of y.
        alpha: The penalty at the start, above 0. Smaller values take bolder first steps.
        forgetting: λ, in (0, 1]. See `tracking`.
        bias: Whether there is an intercept, which is free of the penalty.
        device: Of the parameters and the state.
        dtype: Of the parameters.

    Examples:
        >>> x = torch.rand(200, 3)
        >>> predictions = RLS(3, 1, alpha=1e-4).adapt(x, x.sum(1))  # each made before its row is learned
        >>> torch.allclose(predictions[-1], x[-1].sum(), atol=1e-3)
        True
    """

    _adopted: tuple[str, ...] = ("_learned", "alpha", "forgetting")
    _rules: ClassVar[Rules] = {"alpha": _checks.positive, "forgetting": _checks.share}
    root: Tensor
    total: Tensor
    _divergence_remedy = "raise alpha or forgetting, rescale the data, or use a wider dtype"
    _counted: tuple[Tensor | None, int] = None, 0

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        alpha: float = 1e-2,
        forgetting: float = 1.0,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, device, dtype)
        self.alpha, self.forgetting = alpha, forgetting
        self.reset()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "alpha" and "steps" in self._buffers:
            if self.total.any():
                warn("RLS has started, so its new alpha takes effect only at the next fit or reset")
            else:
                self.reset(keep_weights=True)

    def _start(self) -> dict[str, Tensor]:
        self._check_memory(1)
        root = self._zeros(1, self.in_features, self.in_features)
        root[0].diagonal().fill_(self.alpha**-0.5)
        moments = {"feature_mean": self._zeros(1, self.in_features), "total": self._zeros(1)}
        return super()._start() | moments | {"root": root, "steps": self._zeros()}

    def _check_memory(self, weightings: int) -> None:
        size, device = 8 * (2 * weightings + 1) * self.in_features**2, float64_device(self.weight.device)
        memory.require(size, device, f"RLS on {self.in_features:,} features", "Use fewer features, or LMS.")

    def _prepare_load(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        if "root" in tensors:
            weightings = self.out_features if tensors["root"].shape[:1] == (self.out_features,) else 1
            for name in _PER_WEIGHTING:
                self._buffers[name] = self._zeros(weightings, *getattr(self, name).shape[1:])
        if "total" in tensors and (tensors["total"] < 0).any():
            raise ValueError("the saved total of the sample weights must be at least 0")
        super()._prepare_load(settings, tensors)

    def tracking(self) -> Tracking:
        """The misadjustment and the time constant that `forgetting` gives."""
        fading, taps = 1 - self.forgetting, self.in_features + self._has_bias
        return Tracking(taps * fading / (2 - fading), 1 / fading if fading else math.inf)

    @classmethod
    def from_ridge(cls, ridge: Ridge, *, forgetting: float = 1.0) -> Self:
        """Go on from a fitted `Ridge` that still has its statistics, as if RLS had seen those rows."""
        if not isinstance(ridge, Ridge):
            raise TypeError(f"ridge must be a Ridge, got {type(ridge).__name__}")
        if not isinstance(ridge.alpha_, float) or ridge.alpha_ == 0:
            raise ValueError(f"ridge must be solved with one alpha above 0, got alpha_={ridge.alpha_}")
        options: dict[str, Any] = {"device": ridge.weight.device, "dtype": ridge.weight.dtype}
        options |= {"alpha": ridge.alpha_, "forgetting": forgetting, "bias": ridge._has_bias}
        rls = cls(ridge.in_features, ridge.out_features, **options)
        with learning():
            starts = [
                (
                    moments.system(ridge._has_bias).spectrum.inverse_root(rls.alpha),
                    moments.mean,
                    moments.total,
                )
                for _, moments in ridge.statistics._problems()
            ]
            root, mean, total = map(torch.stack, zip(*starts, strict=True))
            weights, biases, _ = ridge._solutions(ridge.statistics, [rls.alpha])
            rls.root, rls.total, rls.feature_mean = root, total, mean[:, : rls.in_features] * rls._has_bias
            rls.exact_map = torch.cat([weights[0], biases.mT], 1)
            rls._set_map(weights[0], biases[0])
        return rls

    def _count_steps(self, state: dict[str, Tensor], rows: int) -> int:
        """Add `rows` to the steps, and give those before. The buffer is read only if it is new to us."""
        buffer, count = self._counted
        steps = count if buffer is state["steps"] else int(state["steps"])
        state["steps"] = state["steps"] + rows
        vars(self)["_counted"] = state["steps"], steps + rows
        return steps

    def _learn(self, state: dict[str, Tensor], x: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        weight = x.new_ones(len(x), 1) if weight is None else weight
        steps = self._count_steps(state, len(x))
        alike = weight.shape[1] == 1 or (blas.serves(weight) and (weight == weight[:, :1]).all())
        if len(state["root"]) == 1 and alike:
            run = _Run(self, state["exact_map"], *(state[name][0] for name in _PER_WEIGHTING))
            predictions = run.learn(x, y, weight[:, 0], steps)
            state.update(run.state())
            return predictions
        self._check_memory(self.out_features)
        runs = [
            _Run(self, row[None], *(state[name][k % len(state[name])] for name in _PER_WEIGHTING))
            for k, row in enumerate(state["exact_map"])
        ]
        columns = [
            run.learn(x, y[:, k, None], weight.expand_as(y)[:, k], steps) for k, run in enumerate(runs)
        ]
        state.update({name: torch.stack([getattr(run, name) for run in runs]) for name in _PER_WEIGHTING})
        state["exact_map"] = torch.cat([run.exact_map() for run in runs])
        return torch.cat(columns, 1)

    def _can_learn_in_a_loop(self) -> bool:
        """Whether a kernel can learn as `adapt` would. It keeps one root for all the outputs."""
        plain = type(self) is RLS and "adapt" not in vars(self)
        return plain and len(self.root) == 1 and circuit_ops.can_serve(self.weight.device)

    @learning()
    def _adapt_in_a_loop(self, y: Tensor, loop: LearningLoop) -> None:
        """`adapt` to the targets of rows that depend on the predictions before them."""
        if len(y):
            state = self._working_state()
            run = _Run(self, state["exact_map"], *(state[name][0] for name in _PER_WEIGHTING))
            run.learn_in_a_loop(y.double(), loop, self._count_steps(state, len(y)))
            self._commit(state | run.state(), y[:, :0], y, None, None)


class _Run:
    """RLS for outputs that share their sample weights.

    The intercept is kept free by regressing deviations from the running means. A row of weight w that
    meets a (faded) total weight n then counts as one of weight w n / (n + w).
    """

    def __init__(
        self, rule: RLS, exact_map: Tensor, root: Tensor, feature_mean: Tensor, total: Tensor
    ) -> None:
        self.forgetting, self.alpha, self.centred = rule.forgetting, rule.alpha, rule._has_bias
        self.root, self.feature_mean, self.total = root, feature_mean, total
        self.weight = exact_map[:, :-1]
        self.target_mean = torch.addmv(exact_map[:, -1], self.weight, feature_mean)

    def exact_map(self) -> Tensor:
        bias = torch.addmv(self.target_mean, self.weight, self.feature_mean, alpha=-1)
        return torch.cat([self.weight, bias[:, None]], 1)

    def state(self) -> dict[str, Tensor]:
        """That of a rule whose outputs all share their sample weights."""
        return {name: getattr(self, name)[None] for name in _PER_WEIGHTING} | {"exact_map": self.exact_map()}

    def learn(self, x: Tensor, y: Tensor, weight: Tensor, steps: int) -> Tensor:
        predictions = []
        for rows in self._stretches(len(x), steps):
            if (row := rows.start) + 1 == rows.stop:
                predictions.append(self._row(x[row], y[row], kernels.number(weight[row]))[None])
            else:
                predictions.append(self._block(x[rows], y[rows], weight[rows]))
        return torch.cat(predictions)

    def learn_in_a_loop(self, y: Tensor, loop: LearningLoop, steps: int) -> None:
        """`_row` for each target, with a weight of 1, inside a kernel."""
        for rows in self._stretches(len(y), steps):
            fading = self.forgetting ** torch.arange(len(y[rows]), dtype=y.dtype, device=y.device)
            totals = self.forgetting * self.total * fading + fading.cumsum(0)  # each row's own included
            shares = self.centred / totals
            growth = torch.full_like(totals, self.forgetting**-0.5)
            rates = torch.stack([shares, (1 - shares) / self.forgetting, growth], 1)
            lesson = Lesson(y[rows], rates, self.root, self.feature_mean)
            learned = loop(rows, (self.weight, self.target_mean), lesson)
            (self.weight, self.target_mean, self.root, self.feature_mean), self.total = learned, totals[-1]

    def _stretches(self, count: int, steps: int) -> Iterator[slice]:
        """The rows to learn at a time. Between them, P is held back where it needs to be."""
        # P is looked at on fixed step numbers, so that how the rows are chunked changes nothing.
        fading = -math.log(self.forgetting)
        period = max(1, int(math.log(_GROWTH) / fading)) if fading else 2**62
        start = 0
        while start < count:
            stop = min(count, start + min(_BLOCK_ROWS, period - (steps + start) % period))
            yield slice(start, stop)
            start = stop
            if (steps + start) % period == 0:
                self.root = kernels.held_back(self.root, _FADED_ALPHA * self.alpha)

    def _row(self, x: Tensor, y: Tensor, weight: kernels.Number) -> Tensor:
        self.total = self.forgetting * self.total
        strength, deviation = weight, x - self.feature_mean
        prediction = torch.addmv(self.target_mean, self.weight, deviation)
        if self.centred:
            before = kernels.number(self.total)
            share = weight / (before + weight + (weight == 0))
            strength = before * share
            self.feature_mean = self.feature_mean.lerp(x, share)
            self.target_mean = self.target_mean.lerp(y, share)
        self.root, gain = kernels.learn_row(
            self.root, deviation, strength / self.forgetting, self.forgetting**-0.5
        )
        self.weight, self.total = torch.addr(self.weight, y - prediction, gain), self.total + weight
        return prediction

    def _block(self, x: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        # Within a block, later rows grow in weight rather than earlier ones fading.
        count = len(x)
        weight = weight * self.forgetting ** -torch.arange(1, count + 1, dtype=x.dtype, device=x.device)
        totals = torch.cat([self.total[None], weight]).cumsum(0)
        x, y, level = x - self.feature_mean, y - self.target_mean, self.target_mean
        if self.centred:
            self.feature_mean = self.feature_mean + _from_running_mean(x, weight, totals[1:])[-1]
            means = _from_running_mean(y, weight, totals[1:])
            level = torch.cat([level[None], level + means[:-1]])
            self.target_mean = self.target_mean + means[-1]
            weight = weight * ratio(totals[:-1], totals[1:])
        first = x @ self.weight.mT
        faded = self.forgetting**count
        self.root, change, moved = kernels.learn_rows(self.root, x, y - first, weight, faded**-0.5)
        self.weight, self.total = self.weight + change.mT, totals[-1] * faded
        return level + first + moved


def _from_running_mean(rows: Tensor, weight: Tensor, totals: Tensor) -> Tensor:
    """Subtract from each row, in place, the mean up to the row before; return the mean up to each."""
    means = rows * weight[:, None]
    means.cumsum_(0).div_(totals.masked_fill(totals == 0, 1)[:, None])
    rows[1:] -= means[:-1]
    return means
