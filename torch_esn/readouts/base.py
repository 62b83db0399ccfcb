"""What a model needs of a readout."""

import copy
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from typing_extensions import Self

from torch_esn._component import Component
from torch_esn._rollback import undone_on_error
from torch_esn._warning import warn
from torch_esn.data.arrays import Data, Names, as_columns


class Readout(Component):
    """A map from features to outputs that learns from rows handed over chunk by chunk.

    `forward` takes `(..., in_features)`, is differentiable where it can be, and works before a fit.
    """

    in_features: int
    out_features: int
    _names: tuple[Names | None, Names | None] = (None, None)
    _by_hand = False  # whether rows were added outside a fit, so that more may follow
    _rows_lost = False  # whether it was loaded without the rows that it had learned from

    @property
    @abstractmethod
    def fitted(self) -> bool:
        """Whether the readout has learned anything: by a fit, a load or an optimiser."""

    @property
    def wants_another_pass(self) -> bool:
        """Whether, after `solve`, the same rows must be accumulated and solved once more."""
        return False

    def fit(self, x: Data, y: Data, sample_weight: Data = None) -> Self:
        """Learn afresh from x (..., in_features) and y (..., out_features), as tensors or arrays."""
        with self.transaction(fresh=True):
            while True:
                self.accumulate(x, y, sample_weight)
                self.solve()
                if not self.wants_another_pass:
                    return self

    @abstractmethod
    def accumulate(self, x: Tensor, y: Tensor, sample_weight: Tensor | None = None) -> None:
        """Take rows `x` (n, in_features) and `y` (n, out_features), weighted by (n,) or (n, out_features).

        A weight of zero hides its target, which may then be NaN.
        """

    @abstractmethod
    def solve(self, alpha: Any = None) -> Self:
        """Set the readout from the rows taken so far."""

    @abstractmethod
    def reset(self) -> None:
        """Forget the rows taken so far."""

    @contextmanager
    def transaction(self, *, fresh: bool = False) -> Iterator[None]:
        """A block whose `accumulate` and `solve` calls are undone if it raises, Ctrl-C included.

        With `fresh`, the block is a whole fit: it starts from no rows.
        """
        with undone_on_error(self):
            if fresh:
                self.reset()
                self._names = (None, None)
            self._reserve()
            yield
        if fresh:
            self._by_hand = False

    def _reserve(self) -> None:
        """Raise before any data is read if there is no memory to learn in."""

    def _by_name(self, x: Data, y: Data) -> tuple[Data, Data]:
        """Frames with their columns in the order of the first that this readout learned from."""
        if isinstance(x, Tensor) and isinstance(y, Tensor):
            return x, y
        (x, inputs), (y, outputs) = as_columns("x", x, self._names[0]), as_columns("y", y, self._names[1])
        self._names = inputs, outputs
        return x, y

    def _note_rows(self) -> None:
        """Call this as rows come, in a readout that keeps them or their statistics."""
        if self._rows_lost:
            warn(
                "this model was loaded without its statistics, so solve() will fit the new data alone. Call "
                "reset() first if you mean that, or save a ridge readout with keep_statistics = True"
            )
        vars(self).update(_by_hand=True, _rows_lost=False)

    def linear_map(self) -> tuple[Tensor, Tensor | None] | None:
        """Weight and bias if `forward` is that affine map, so that a closed loop can run fused."""
        return None

    def all_reduce(self, group: Any = None) -> None:
        """Give every rank of a `torch.distributed` group the rows of all. Call it before each `solve`."""
        raise NotImplementedError(f"{type(self).__name__} cannot learn across ranks; use Ridge")

    def progress(self) -> dict[str, Tensor]:
        """A copy of what an unfinished fit has gathered, for a checkpoint."""
        raise NotImplementedError(f"{type(self).__name__} cannot save an unfinished fit")

    def restore_progress(self, progress: Mapping[str, Tensor]) -> None:
        """Go on from what `progress` gave. Damaged or foreign progress is refused, and changes nothing."""
        raise NotImplementedError(f"{type(self).__name__} cannot resume an unfinished fit")

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy keeps the rows or statistics that a subclass's `__getstate__` leaves out of pickles."""
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(super().__getstate__(), memo))
        return twin
