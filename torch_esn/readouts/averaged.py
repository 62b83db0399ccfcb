"""The readout of an ensemble."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn import _checks
from torch_esn.data.arrays import Data
from torch_esn.data.transfer import upload
from torch_esn.readouts.accumulators import Accumulator
from torch_esn.readouts.ridge import Ridge
from torch_esn.readouts.rows import as_rows, float64_device, learning, numbered, under_prefix
from torch_esn.readouts.validation import Folds, PenalisedReadout

_MEMBER_SETTINGS = ("alpha", "solver", "backend", "products", "float32_products")


class AveragedRidge(PenalisedReadout):
    """The mean of several `Ridge` readouts, each fitted on its own group of features.

    The mean of affine maps is one affine map, so it predicts as fast as a single `Ridge`. Only the
    groups' small Gram matrices are ever formed.

    Args:
        groups: For each member, its columns of x. Groups may overlap, as on the input's columns.
        in_features: Columns of x.
        out_features: Columns of y.
        bias: Whether each member has an intercept.
        keep_statistics: As for `Ridge`.
        device: Of the parameters and the statistics.
        dtype: Of the parameters.
        **ridge_options: For each member: `alpha`, `solver` and so on. "auto" chooses an alpha for each.

    Attributes:
        members: The members, with their own `statistics` and `alpha_`, until a load or `reset`.
    """

    _fixed: tuple[str, ...] = (*PenalisedReadout._fixed, "groups")
    _adopted: tuple[str, ...] = ("_learned", "_options")

    def __init__(
        self,
        groups: Iterable[Iterable[int]],
        in_features: int,
        out_features: int,
        *,
        bias: bool = True,
        keep_statistics: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        **ridge_options: Any,
    ) -> None:
        super().__init__(in_features, out_features, bias, device, dtype)
        if not isinstance(groups, Iterable):
            raise TypeError(f"groups must be a list of lists of column numbers, got {groups!r}")
        self.groups = [self._checked_group(f"groups[{index}]", group) for index, group in enumerate(groups)]
        if not self.groups:
            raise ValueError("groups must hold at least one group, got none")
        self.keep_statistics = keep_statistics
        checked = Ridge(1, self.out_features, **ridge_options)
        self._options = {name: getattr(checked, name) for name in ridge_options}
        self._renew()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.members[0], name) if name in _MEMBER_SETTINGS else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in _MEMBER_SETTINGS:
            return super().__setattr__(name, value)
        for member in self.members:
            setattr(member, name, value)
        self._options = self._options | {name: getattr(self, name)}

    @property
    def alpha_(self) -> Any:
        """The alpha of the latest solve: one, if the members agree on it, or else a list of theirs."""
        alphas = [member.alpha_ for member in self.members]
        return alphas[0] if all(alpha == alphas[0] for alpha in alphas) else alphas

    @property
    def _unregistered(self) -> tuple[Ridge, ...]:
        return self.members

    def _checked_group(self, name: str, group: Any) -> list[int]:
        if not isinstance(group, Iterable):
            raise TypeError(f"{name} must be a list of column numbers, got {group!r}")
        columns = [_checks.integer(f"each column of {name}", column, 0) for column in group]
        if not columns or max(columns) >= self.in_features or len(set(columns)) < len(columns):
            raise ValueError(
                f"{name} must be distinct columns from 0 to {self.in_features - 1}, got {columns}"
            )
        return columns

    def _config(self) -> dict[str, Any]:
        return super()._config() | self._options

    def extra_repr(self) -> str:
        return f"{len(self.groups)} groups, in_features={self.in_features}, out_features={self.out_features}"

    def _new_members(self) -> tuple[Ridge, ...]:
        options: dict[str, Any] = {
            "bias": self._has_bias,
            "device": float64_device(self.weight.device),
            "dtype": torch.float64,
        }
        options |= {"keep_statistics": True, **self._options}
        return tuple(Ridge(len(group), self.out_features, **options) for group in self.groups)

    def _renew(self) -> None:
        self.members = self._new_members()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        was_meta = self.weight.is_meta
        super()._apply(fn, recurse)
        if was_meta:
            self._renew()
        for member in self.members:
            member.to(float64_device(self.weight.device))
        return self

    def accumulate(self, x: Data, y: Data, sample_weight: Data = None) -> None:
        """Take rows; see `Accumulator.update`."""
        x, y = self._by_name(x, y)
        x, y, weight = as_rows(x, y, sample_weight, self.in_features, self.out_features, self.weight.device)
        for group, member in zip(self.groups, self.members, strict=True):
            member.accumulate(x[:, _columns(group, x.device)], y, weight)
        self._note_rows()

    @learning()
    def solve(self, alpha: Any = None) -> Self:
        """Solve each member, with `alpha` if it is given, and average them."""
        solved = [member.solve(alpha) for member in self.members]
        self._set_map(*self._averaged([(member.weight, member.bias) for member in solved]))
        return self

    def new_statistics(self) -> Accumulator:
        """An empty accumulator of all the features, for `validate` and `cross_validate`."""
        whole = Ridge(self.in_features, self.out_features, device=self.weight.device, **self._options)
        return whole.new_statistics()

    def _maps(self, alphas: Sequence[float], folds: Folds | None) -> tuple[Tensor, Tensor]:
        pairs = zip(self.groups, self.members, strict=True)
        return self._averaged(
            [member._maps(alphas, folds and _selected(folds, group)) for group, member in pairs]
        )

    def _take(self, folds: Folds) -> None:
        for group, member in zip(self.groups, self.members, strict=True):
            member._take(_selected(folds, group))

    def _averaged(self, maps: Sequence[tuple[Tensor, Tensor | None]]) -> tuple[Tensor, Tensor]:
        """The mean of the members' weights (..., out, group) and biases, as a map of all the features."""
        total = maps[0][0].new_zeros(*maps[0][0].shape[:-1], self.in_features + 1)
        for group, (weight, bias) in zip(self.groups, maps, strict=True):
            total[..., _columns(group, total.device)] += weight
            total[..., -1] += 0 if bias is None else bias
        return total[..., :-1] / len(maps), total[..., -1] / len(maps)

    def all_reduce(self, group: Any = None) -> None:
        for member in self.members:
            member.all_reduce(group)

    def progress(self) -> dict[str, Tensor]:
        return numbered(member.progress() for member in self.members)

    def restore_progress(self, progress: Mapping[str, Tensor]) -> None:
        members = self._new_members()
        if under_prefix(f"{len(members)}.", progress):
            raise ValueError(f"the saved progress has more than this readout's {len(members)} groups")
        for index, member in enumerate(members):
            member.restore_progress(under_prefix(f"{index}.", progress))
        self.members = members


def _selected(folds: Folds, columns: list[int]) -> Folds:
    return [fold.pooled()._of_columns(columns) for fold in folds]


def _columns(group: list[int], device: torch.device) -> Tensor:
    """Indexing by the list itself would wait for a GPU."""
    return upload(torch.tensor(group, device="cpu"), device)
