"""The mean and the scatter of rows [x y] that share one weighting, in three forms."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn import _ranks
from torch_esn.readouts import memory
from torch_esn.readouts.rows import NonFiniteError, saved_tensor
from torch_esn.readouts.systems import GramSystem, RefinedSystem, RootSystem, System
from torch_esn_kernels import gram as kernels
from torch_esn_kernels.products import Route, select_route

Block = tuple[Tensor, Tensor, Tensor | None]  # x, y and weights

_WAITING_ROWS = 256
# Rows are kept while they take at most 8 MB, and solving from them about this many multiplications.
_REFINING_WORK = 2**30
_KEPT_BLOCKS = 1024


class Moments(ABC):
    """Running means, and the scatter about them in a form that a subclass chooses.

    Only `storage` is ever written in place, so a snapshot costs nothing until the next write. Short
    updates wait in a queue, since each write passes over the whole matrix.
    """

    def __init__(self, features: int, outputs: int, device: torch.device) -> None:
        self.features, self.outputs = features, outputs
        self.mean = torch.zeros(features + outputs, dtype=torch.float64, device=device)
        self.total = self.mean.new_zeros(())  # The sum of the weights.
        self.count = self.mean.new_zeros(())  # The number of rows of positive weight.
        self.storage = self._allocate()
        self._queue: list[tuple[Tensor, Tensor, Tensor]] = []
        self._queued = 0
        self._borrowed = False
        self._torn = False

    @abstractmethod
    def _allocate(self) -> Tensor: ...

    @abstractmethod
    def _absorb(self, rows: Tensor) -> None:
        """Add rowsᵀ rows to the scatter."""

    @abstractmethod
    def _add_scatter(self, other: Self, outputs: slice) -> None: ...

    @abstractmethod
    def _take_scatter(self, other: Self, columns: list[int]) -> None: ...

    @abstractmethod
    def _reduce_scatter(self, group: Any) -> None: ...

    @abstractmethod
    def _scatter_state(self) -> dict[str, Tensor]: ...

    @abstractmethod
    def _load_scatter(self, saved: Mapping[str, Tensor]) -> None: ...

    @abstractmethod
    def _system(self, row: Tensor | None, freedom: float) -> System: ...

    @abstractmethod
    def _centred_error(self, weights: Tensor) -> Tensor: ...

    def snapshot(self) -> Self:
        """A copy that may be changed while this one is left alone."""
        twin = copy.copy(self)
        twin._queue, twin._borrowed = list(self._queue), True
        return twin

    def to(self, device: torch.device) -> Self:
        """The same moments on `device`."""
        if self.settled().mean.device == device:
            return self
        twin = self.snapshot()
        vars(twin).update({name: t.to(device) for name, t in vars(self).items() if isinstance(t, Tensor)})
        return twin

    def add(self, x: Tensor, y: Tensor, weight: Tensor | None) -> None:
        if len(x) >= _WAITING_ROWS:
            return self._add_now(x, y, weight)
        weight = self.mean.new_ones(len(x)) if weight is None else weight.clone()
        self._queue.append((x.clone(), y.to(torch.float64, copy=True), weight))
        self._queued += len(x)
        if self._queued >= _WAITING_ROWS:
            self.settled()

    def settled(self) -> Self:
        """These moments, with the queue taken in."""
        if self._queue:
            x, y, weight = (torch.cat(column) for column in zip(*self._queue, strict=True))
            self._add_now(x, y, weight, queued=True)
        self._check_whole()
        return self

    def _check_whole(self) -> None:
        if self._torn:
            raise RuntimeError("an update of these statistics was interrupted half-way; reset them")

    def _begin_write(self) -> None:
        self._check_whole()
        if self._borrowed:
            self._own_storage()
        self._borrowed, self._torn = False, True

    def _own_storage(self) -> None:
        storage = self._allocate()
        kernels.add_into(storage, self.storage)
        self.storage = storage

    def _add_now(self, x: Tensor, y: Tensor, weight: Tensor | None, queued: bool = False) -> None:
        self._begin_write()
        step = self._block_rows(x)
        blocks = max(1, round(len(x) / step))
        weights = [None] * blocks if weight is None else weight.tensor_split(blocks)
        for block in zip(x.tensor_split(blocks), y.tensor_split(blocks), weights, strict=True):
            self._add_block(*block)
        if queued:
            self._queue, self._queued = [], 0
        self._torn = False

    def _block_rows(self, x: Tensor) -> int:
        return kernels.block_rows(len(self.mean), x.device)

    def _add_block(self, x: Tensor, y: Tensor, weight: Tensor | None) -> None:
        # Measured from a point among the data, a constant column is exactly zero and an offset costs nothing.
        origin = torch.where(self.total > 0, self.mean, torch.cat([x[0], y[0]]))
        added = self.total.new_full((), len(x)) if weight is None else weight.sum()
        total = self.total + added
        # The scatter about this point is the block's own plus that between the old mean and the block's.
        pull = ratio(1 - ratio(self.total, total).sqrt(), added)
        sums = self._absorb_about(x, y, weight, origin, pull)
        self.mean, self.total = origin + ratio(sums, total), total
        self.count = self.count + (len(x) if weight is None else (weight > 0).sum())

    def _absorb_about(
        self, x: Tensor, y: Tensor, weight: Tensor | None, origin: Tensor, pull: Tensor
    ) -> Tensor:
        """Give s = Σ weight · ([x y] − origin), and add the scatter about the point origin + pull · s."""
        rows = kernels.stage(x, y, origin)
        sums = kernels.column_sums(rows, weight)
        kernels.centre(rows, pull * sums, weight)
        self._absorb(rows)
        return sums

    def merge(self, other: Self, outputs: slice = slice(None)) -> None:
        """Take in the rows of `other`, with the given outputs only."""
        other = other.to(self.mean.device)
        self.settled()._begin_write()
        step = torch.cat([other.mean[: self.features], other.mean[self.features :][outputs]]) - self.mean
        share = ratio(other.total, self.total + other.total)
        self._add_scatter(other, outputs)
        self._absorb(((self.total * share).sqrt() * step)[None])
        self.mean = self.mean + share * step
        self.total, self.count = self.total + other.total, self.count + other.count
        self._torn = False

    def take_columns(self, other: Self, columns: list[int]) -> None:
        """Fill moments that are new with the rows of `other`, and the given features only."""
        self.mean = torch.cat([other.mean[columns], other.mean[other.features :]])
        self.total, self.count = other.total, other.count
        self._take_scatter(other, columns)

    def all_reduce(self, group: Any) -> None:
        self.settled()
        own = torch.cat([self.mean, self.total[None], self.count[None]])
        means, totals, counts = torch.cat(list(_ranks.each_rank(own[None], group))).tensor_split([-2, -1], 1)
        origin = means[totals.argmax()]
        mean = origin + ratio((totals * (means - origin)).sum(0), totals.sum())
        self._begin_write()
        self._absorb((self.total.sqrt() * (self.mean - mean))[None])
        self._reduce_scatter(group)
        self.mean, self.total, self.count = mean, totals.sum(), counts.sum()
        self._torn = False

    def state(self) -> dict[str, Tensor]:
        self.settled()
        small = {"mean": self.mean.clone(), "total": self.total.clone(), "count": self.count.clone()}
        return small | self._scatter_state()

    def load(self, saved: Mapping[str, Tensor]) -> None:
        """Fill moments that are new."""
        self._load_small(saved, "mean", "total", "count")
        if self.total < 0 or self.count < 0:
            raise ValueError("the saved statistics are damaged: they count a negative number of rows")
        self._load_scatter(saved)

    def _load_small(self, saved: Mapping[str, Tensor], *names: str) -> None:
        for name in names:
            own = getattr(self, name)
            setattr(self, name, saved_tensor(saved, name, tuple(own.shape)).to(own.device, copy=True))

    def system(self, centred: bool) -> System:
        """The least-squares problem, with a free intercept if `centred`."""
        self.settled()
        row = None if centred else (self.total.sqrt() * self.mean)[None]
        system = self._system(row, float(self.count) - centred)
        if not (self.mean.isfinite().all() and system.finite()):
            raise NonFiniteError(
                "the statistics are not finite: x, y or sample_weight held NaN, infinity, a negative weight "
                "or values too large to square. Reset them, and clean or rescale the data"
            )
        return system

    def squared_error(self, weights: Tensor, bias: Tensor) -> Tensor:
        """Σ w (y − x · weights − bias)² as (maps, outputs), for weights (maps, features, outputs)."""
        self.settled()
        offset = self.mean[self.features :] - self.mean[: self.features] @ weights - bias
        return self._centred_error(weights) + self.total * offset.square()


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, with 0 / 0 = 0."""
    return numerator / denominator.masked_fill(denominator == 0, 1)


class GramMoments(Moments):
    """XᵀX, XᵀY and the diagonal of YᵀY. See `torch_esn_kernels.cholesky` for the layout of `storage`."""

    def __init__(
        self, features: int, outputs: int, device: torch.device, backend: str, products: str
    ) -> None:
        super().__init__(features, outputs, device)
        self.cross = self.mean.new_zeros(features, outputs)
        self.squares = self.mean.new_zeros(outputs)
        self._backend, self._products = backend, products
        # The rounding error of the coarsest products that went in, merged ones included.
        self.rounding = self.mean.new_full((), torch.finfo(torch.float64).eps)
        self._kept: tuple[Block, ...] = ()  # the first rows, for `RefinedSystem`
        self._offered = 0

    def add(self, x: Tensor, y: Tensor, weight: Tensor | None) -> None:
        self._offered += len(x)
        work = self._offered * self.features * max(self.features, 512)
        if x.dtype == torch.float64 or work > _REFINING_WORK or len(self._kept) == _KEPT_BLOCKS:
            self._stop_keeping()
        else:
            self._kept += ((x.clone(), y.clone(), None if weight is None else weight.clone()),)
        super().add(x, y, weight)

    def _stop_keeping(self) -> None:
        self._kept, self._offered = (), _REFINING_WORK

    @property
    def lower(self) -> Tensor:
        return self.storage[1:]

    def _allocate(self) -> Tensor:
        return kernels.zeros(self.features + 1, self.features, self.mean)

    def _absorb(self, rows: Tensor) -> None:
        kernels.add_gram(self.lower, rows[:, : self.features])
        cross, squares = kernels.target_products(rows, self.features)
        self.cross, self.squares = self.cross + cross, self.squares + squares

    def _route(self, x: Tensor) -> Route:
        return select_route(self._products, self._backend, x)

    def _block_rows(self, x: Tensor) -> int:
        return self._route(x).block_rows(x, len(self.mean))

    def _absorb_about(
        self, x: Tensor, y: Tensor, weight: Tensor | None, origin: Tensor, pull: Tensor
    ) -> Tensor:
        route = self._route(x)
        sums, cross, squares = route.add(self.lower, x, y, weight, origin, pull)
        self.cross, self.squares = self.cross + cross, self.squares + squares
        self.rounding = self.rounding.clamp_min(route.rounding)
        return sums

    def _add_scatter(self, other: Self, outputs: slice) -> None:
        self._stop_keeping()
        kernels.add_into(self.lower, other.lower)
        self.cross, self.squares = self.cross + other.cross[:, outputs], self.squares + other.squares[outputs]
        self.rounding = self.rounding.maximum(other.rounding)

    def _take_scatter(self, other: Self, columns: list[int]) -> None:
        self._stop_keeping()
        index = torch.tensor(columns, device=self.mean.device)
        self.lower.copy_(other.lower[index[:, None].maximum(index), index[:, None].minimum(index)].tril())
        self.cross, self.squares, self.rounding = other.cross[index], other.squares, other.rounding

    def _reduce_scatter(self, group: Any) -> None:
        self._stop_keeping()
        for tensor in (self.lower, self.cross, self.squares):  # `_absorb` has just made the last two anew.
            _ranks.add_up(tensor, group)
        self.rounding = torch.cat(list(_ranks.each_rank(self.rounding.reshape(1, 1), group))).max()

    def _scatter_state(self) -> dict[str, Tensor]:
        small = {name: getattr(self, name).clone() for name in ("cross", "squares", "rounding")}
        return {"gram": kernels.pack(self.lower), **small}

    def _load_scatter(self, saved: Mapping[str, Tensor]) -> None:
        self._stop_keeping()
        self._load_small(saved, "cross", "squares", "rounding")
        _load_triangle(saved, "gram", self.lower)
        if (self.lower.diagonal() < 0).any() or (self.squares < 0).any() or not 0 < self.rounding < 1:
            raise ValueError("the saved statistics are damaged: a sum of squares is out of range")

    def _system(self, row: Tensor | None, freedom: float) -> System:
        system = GramSystem(self.storage, self.cross, self.squares, row, freedom, float(self.rounding))
        if not self._kept or freedom < self.features:
            return system
        return RefinedSystem(system, lambda: self._from_kept_rows()._system(row, freedom))

    def _from_kept_rows(self) -> "TriangleMoments":
        exact = TriangleMoments(self.features, self.outputs, self.mean.device)
        for block in self._kept:
            exact.add(*block)
        return exact.settled()

    def _centred_error(self, weights: Tensor) -> Tensor:
        columns = weights.movedim(1, 0).reshape(self.features, -1)
        explained = kernels.quadratic_form(self.lower, columns).reshape(-1, self.outputs)
        return (self.squares - 2 * (weights * self.cross).sum(1) + explained).clamp_min(0)


def _load_triangle(saved: Mapping[str, Tensor], name: str, lower: Tensor) -> None:
    size = len(lower) * (len(lower) + 1) // 2
    kernels.unpack(saved_tensor(saved, name, (size,)).to(lower.device), lower)


class RootMoments(Moments):
    """The scatter as RᵀR for some matrix R, whose condition number is the square root of the scatter's."""

    @property
    @abstractmethod
    def root(self) -> Tensor: ...

    def _add_scatter(self, other: Self, outputs: slice) -> None:
        root = other.root
        self._absorb(torch.cat([root[:, : self.features], root[:, self.features :][:, outputs]], 1))

    def _take_scatter(self, other: Self, columns: list[int]) -> None:
        self._absorb(torch.cat([other.root[:, columns], other.root[:, other.features :]], 1))

    def _reduce_scatter(self, group: Any) -> None:
        own, self.storage = self.root, self._allocate()
        for root in _ranks.each_rank(own, group):
            self._absorb(root)

    def _system(self, row: Tensor | None, freedom: float) -> System:
        root = self.root if row is None else torch.cat([self.root, row])
        return RootSystem(root, self.features, freedom)

    def _centred_error(self, weights: Tensor) -> Tensor:
        root = self.root
        return (root[:, self.features :] - root[:, : self.features] @ weights).square().sum(1)


class TriangleMoments(RootMoments):
    """R is the triangle of a QR factorisation; `storage` is its transpose."""

    @property
    def root(self) -> Tensor:
        return self.storage.mT

    def _allocate(self) -> Tensor:
        return kernels.zeros(len(self.mean), len(self.mean), self.mean)

    def _absorb(self, rows: Tensor) -> None:
        kernels.add_to_factor(self.storage, rows)

    def _scatter_state(self) -> dict[str, Tensor]:
        return {"factor": kernels.pack(self.storage)}

    def _load_scatter(self, saved: Mapping[str, Tensor]) -> None:
        _load_triangle(saved, "factor", self.storage)


class RowMoments(RootMoments):
    """R is the centred rows themselves: the first `_filled` rows of a `storage` that grows."""

    _filled: int

    @property
    def root(self) -> Tensor:
        return self.storage[: self._filled]

    def _allocate(self) -> Tensor:
        self._filled = 0
        return self.mean.new_empty(0, len(self.mean))

    def _own_storage(self) -> None:
        """Appending leaves a snapshot's rows alone."""

    def _absorb(self, rows: Tensor) -> None:
        filled = self._filled + len(rows)
        if filled > len(self.storage):
            size, width = max(filled, 3 * self._filled // 2), len(self.mean)
            remedy = "solver='dual' keeps every row: for many rows, use solver='cholesky' or IterativeRidge."
            memory.require(8 * size * width, rows.device, f"keeping {size:,} rows of {width:,}", remedy)
            storage = rows.new_empty(size, width)
            storage[: self._filled] = self.root
            self.storage = storage
        self.storage[self._filled : filled] = rows
        self._filled = filled

    def _scatter_state(self) -> dict[str, Tensor]:
        return {"rows": self.root.clone()}

    def _load_scatter(self, saved: Mapping[str, Tensor]) -> None:
        self._absorb(saved_tensor(saved, "rows", (None, len(self.mean))).to(self.mean.device))
