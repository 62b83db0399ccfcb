"""The readout of a field."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self

from torch_esn._component import Settings
from torch_esn.data.arrays import Data
from torch_esn.data.transfer import upload
from torch_esn.readouts.base import Readout
from torch_esn.readouts.ridge import Ridge
from torch_esn.readouts.rows import as_rows, numbered, under_prefix

_MEMBER_SETTINGS = ("alpha", "solver", "backend", "products", "keep_statistics")


class LocalRidge(Readout):
    """Maps each of several groups of features to its own outputs, by one `Ridge` for all or one for each.

    Args:
        columns: (groups, features): each group's columns of x. They may overlap.
        outputs: (groups, outputs): each group's columns of y. Each column comes once.
        shared: Whether one `Ridge` learns from the rows of every group.
        **ridge_options: As for `Ridge`.
    """

    def __init__(self, columns: Tensor, outputs: Tensor, shared: bool, **ridge_options: Any) -> None:
        super().__init__()
        self.in_features, self.out_features = int(columns.max()) + 1, outputs.numel()
        self._columns, self._outputs, self._order = columns, outputs, outputs.flatten().argsort()
        sizes, count = (columns.shape[1], outputs.shape[1]), 1 if shared else len(columns)
        self.members: Any = nn.ModuleList(Ridge(*sizes, **ridge_options) for _ in range(count))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.members[0], name) if name in _MEMBER_SETTINGS else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in _MEMBER_SETTINGS:
            return super().__setattr__(name, value)
        for member in self.members:
            setattr(member, name, value)

    @property
    def fitted(self) -> bool:
        return all(member.fitted for member in self.members)

    @property
    def _by_hand(self) -> bool:  # type: ignore[override]
        return any(member._by_hand for member in self.members)

    def _settings(self) -> Settings:
        return {"alpha": self.alpha, "solver": self.solver}  # for ranks and checkpoints to compare

    def _shares(self, rows: Tensor, groups: Tensor) -> tuple[Tensor, ...]:
        """For each member, its groups' columns of `rows`, as (..., groups, columns)."""
        picked = rows.index_select(-1, upload(groups.flatten(), rows.device))
        return picked.unflatten(-1, groups.shape).chunk(len(self.members), -2)

    def forward(self, x: Tensor) -> Tensor:
        shares = zip(self.members, self._shares(x, self._columns), strict=True)
        outputs = torch.cat([member(share) for member, share in shares], -2).flatten(-2)
        return outputs.index_select(-1, upload(self._order, x.device))

    def accumulate(self, x: Data, y: Data, sample_weight: Data = None) -> None:
        """Take rows; see `Accumulator.update`."""
        device = self.members[0].weight.device
        x, y, weight = as_rows(x, y, sample_weight, self.in_features, self.out_features, device)
        features, targets = self._shares(x, self._columns), self._shares(y, self._outputs)
        weights = None if weight is None else self._shares(weight.expand_as(y), self._outputs)
        for index, member in enumerate(self.members):
            member.accumulate(features[index], targets[index], None if weights is None else weights[index])

    def solve(self, alpha: Any = None) -> Self:
        """Solve each member, with `alpha` if it is given."""
        for member in self.members:
            member.solve(alpha)
        return self

    def reset(self) -> None:
        for member in self.members:
            member.reset()

    @contextmanager
    def transaction(self, *, fresh: bool = False) -> Iterator[None]:
        with ExitStack() as stack:
            for member in self.members:
                stack.enter_context(member.transaction(fresh=fresh))
            yield

    def all_reduce(self, group: Any = None) -> None:
        for member in self.members:
            member.all_reduce(group)

    def progress(self) -> dict[str, Tensor]:
        return numbered(member.progress() for member in self.members)

    def restore_progress(self, progress: Mapping[str, Tensor]) -> None:
        with self.transaction():
            for index, member in enumerate(self.members):
                member.restore_progress(under_prefix(f"{index}.", progress))
