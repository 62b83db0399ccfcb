"""Statistics that are kept apart by stretches of time, so that one pass over the data can cross-validate."""

import copy
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn.data.arrays import Data
from torch_esn.readouts.accumulators import Accumulator
from torch_esn.readouts.moments import Moments
from torch_esn.readouts.rows import as_rows, learning, numbered, saved_tensor, under_prefix

BLOCKS = 8


class BlockedAccumulator(Accumulator):
    """Another accumulator's statistics, in five to eight blocks of successive rows.

    The number of rows need not be known: when all blocks are full, neighbours merge, and the blocks' size
    doubles. The edges so depend on the number of rows alone, not on the chunks in which they came.

    Args:
        blank: An empty accumulator of the blocks' kind.
    """

    _blank: Accumulator

    def __init__(self, blank: Accumulator) -> None:
        super().__init__(blank.in_features, blank.out_features)
        vars(self).update(_blank=blank, _form=blank._form)  # Not as a submodule, which would be saved.
        self.reset()

    @staticmethod
    def wrote(saved: Mapping[str, Tensor]) -> bool:
        return "position" in saved

    def reset(self) -> None:
        self.blocks, self._position = [self._new_block() for _ in range(BLOCKS)], 0

    def _new_block(self) -> Accumulator:
        return copy.deepcopy(self._blank)

    @property
    def _unregistered(self) -> list[Accumulator]:
        return self.blocks

    @property
    def empty(self) -> bool:
        return all(block.empty for block in self.blocks)

    @property
    def count(self) -> int:
        return self.pooled().count

    def pooled(self) -> Accumulator:
        return functools.reduce(Accumulator.merge, self.blocks, self._new_block())

    @learning()
    def update(self, x: Data, y: Data, sample_weight: Data = None) -> Self:
        x, y, weight = as_rows(x, y, sample_weight, self.in_features, self.out_features, self._home())
        first = self._position
        size = self._make_room(first + len(x))
        for index, block in enumerate(self.blocks):
            rows = slice(max(0, index * size - first), max(0, (index + 1) * size - first))
            if len(x[rows]):
                block.update(x[rows], y[rows], None if weight is None else weight[rows])
        return self

    def _make_room(self, position: int) -> int:
        """Merge neighbours until the blocks reach `position`, and give their size."""
        before, size = _block_size(self._position), _block_size(position)
        if (step := size // before) > 1:
            groups = (self.blocks[start : start + step] for start in range(0, BLOCKS, step))
            merged = [functools.reduce(Accumulator.merge, group) for group in groups]
            self.blocks = merged + [self._new_block() for _ in range(BLOCKS - len(merged))]
        self._position = position
        return size

    def merge(self, other: Accumulator) -> Self:
        """Take in the rows of another, block by block."""
        if not isinstance(other, BlockedAccumulator):
            raise ValueError("statistics in blocks can only take in others that alpha='blocked' gathered")
        for block, theirs in zip(self.blocks, other.blocks, strict=True):
            block.merge(theirs)
        self._position = max(self._position, other._position)
        return self

    def all_reduce(self, group: Any = None) -> Self:
        for block in self.blocks:
            block.all_reduce(group)
        return self

    def _new_moments(self, outputs: int, device: torch.device) -> Moments:
        return self._blank._new_moments(outputs, device)

    def _check_memory(self, matrices: int, device: torch.device) -> None:
        self._blank._check_memory(matrices * (BLOCKS + 1), device)

    def _home(self, default: torch.device | None = None) -> torch.device | None:
        return self.blocks[0]._home(default)

    def _problems(self) -> Iterator[tuple[slice, Moments]]:
        return self.pooled()._problems()

    def _squared_errors(self, weights: Tensor, biases: Tensor) -> tuple[Tensor, Tensor]:
        return self.pooled()._squared_errors(weights, biases)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for part in (self._blank, *self.blocks):
            part._apply(fn, recurse)
        return self

    def _tensors(self) -> dict[str, Tensor]:
        position = torch.tensor(self._position, dtype=torch.float64, device=self._home())
        return {"position": position} | numbered(block._tensors() for block in self.blocks)

    def _load_tensors(self, tensors: Mapping[str, Tensor]) -> None:
        position, blocks = (
            int(saved_tensor(tensors, "position", ())),
            [self._new_block() for _ in range(BLOCKS)],
        )
        if position < 0:
            raise ValueError("the saved statistics are damaged: they count a negative number of rows")
        for index, block in enumerate(blocks):
            block._load_tensors(under_prefix(f"{index}.", tensors))
        self.blocks, self._position = blocks, position

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"blocks": None}  # Their tensors are there.

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["_blank"].device = state["_parts"]["position"].device
        super().__setstate__(state)


def _block_size(rows: int) -> int:
    """The least power of two that lets the blocks hold so many rows."""
    return 1 << (max(rows - 1, 0) // BLOCKS).bit_length()
