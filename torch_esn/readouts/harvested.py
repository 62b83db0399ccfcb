"""Any scikit-learn estimator or torch module as a readout."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Self

from torch_esn import _checks, _ranks
from torch_esn._component import Rules, placement
from torch_esn._warning import warn
from torch_esn.data.arrays import Data
from torch_esn.readouts.base import Readout
from torch_esn.readouts.rows import as_rows, learning

_ROWS = ("x", "y", "sample_weight")
_EPOCHS, _UPDATES = 100, 2000  # The least of each, unless the user sets the epochs.


@dataclass
class _Training:
    epochs: int | None = None
    batch_size: int = 256
    learning_rate: float = 1e-3
    optimizer: Callable[..., torch.optim.Optimizer] = torch.optim.Adam
    loss: Callable[[Tensor, Tensor], Tensor] | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        self.epochs = None if self.epochs is None else _checks.integer("epochs", self.epochs)
        self.batch_size = _checks.integer("batch_size", self.batch_size)
        self.learning_rate = _checks.number("learning_rate", self.learning_rate, 0, above=True)
        self.seed = _checks.seed(self.seed)

    def run(self, module: nn.Module, x: Tensor, y: Tensor, weight: Tensor) -> None:
        device, dtype = placement(module)
        optimizer = self.optimizer(module.parameters(), lr=self.learning_rate)
        generator, weight = np.random.default_rng(self.seed), weight / weight.mean()
        updates_per_epoch = math.ceil(len(x) / self.batch_size)
        for _ in range(self.epochs or max(_EPOCHS, math.ceil(_UPDATES / updates_per_epoch))):
            for batch in torch.from_numpy(generator.permutation(len(x))).split(self.batch_size):
                rows, targets, weights = (part[batch].to(device, dtype) for part in (x, y, weight))
                optimizer.zero_grad()
                (weights * self._losses(module(rows), targets)).mean().backward()
                optimizer.step()
        optimizer.zero_grad()
        if not all(parameter.isfinite().all() for parameter in module.parameters()):
            raise OverflowError("training the readout diverged: lower learning_rate")

    def _losses(self, output: Tensor, targets: Tensor) -> Tensor:
        if output.shape != targets.shape:
            raise ValueError(f"estimator must give shape {tuple(targets.shape)}, got {tuple(output.shape)}")
        losses = (output - targets).square() if self.loss is None else self.loss(output, targets)
        if losses.shape not in (targets.shape, targets.shape[:1]):
            raise ValueError(
                f"loss must give a value per row or element (reduction='none'), got {losses.shape}"
            )
        return losses.reshape(len(targets), -1)


class Harvested(Readout):
    """A readout that keeps all its rows, and fits another model to them at each `solve`.

    Memory grows with the data, unlike `Ridge`'s. Pickles leave the rows out.

    A scikit-learn estimator is cloned for each fit; once per output, if it has a single output or the
    sample weights differ between outputs. It passes no gradients, and only pickle can save it. A torch
    module is trained in place, each time from the parameters that it came with.

    Args:
        estimator: A scikit-learn estimator, or a module from (n, in_features) to (n, out_features).
        in_features: Columns of x.
        out_features: Columns of y.
        **training: For a module only: `epochs` (100, or as many more as make 2000 updates),
            `batch_size` (256), `learning_rate` (1e-3), `optimizer` (the class; Adam), `loss` (of output
            and target, unreduced; squared error), and `seed` (of the order of the rows).

    Attributes:
        estimators_: The fitted clones of a scikit-learn estimator.
    """

    _fixed: tuple[str, ...] = ("in_features", "out_features")
    _adopted: tuple[str, ...] = ("_trained",)
    _used_up = tuple(_Training.__annotations__)
    _rules: ClassVar[Rules] = {"estimator": _checks.anything}

    def __init__(self, estimator: Any, in_features: int, out_features: int, **training: Any) -> None:
        super().__init__()
        self.in_features = _checks.integer("in_features", in_features)
        self.out_features = _checks.integer("out_features", out_features)
        self.estimator = estimator
        self.estimators_: list[Any] = []
        self._trained = False
        self._chunks: list[tuple[Tensor, ...]] = []
        self._training: _Training | None = None
        if isinstance(estimator, nn.Module):
            self._training = _Training(**training)
            self._initial = copy.deepcopy(estimator.state_dict())
        elif isinstance(estimator, type) or not all(hasattr(estimator, name) for name in ("fit", "predict")):
            raise TypeError(
                f"estimator must be a scikit-learn estimator or a torch module, got {estimator!r}"
            )
        elif training:
            raise TypeError(f"{', '.join(training)}: only a torch module takes training options")

    def _config(self) -> dict[str, Any]:
        raise TypeError("a Harvested readout cannot be rebuilt from a configuration; use torch.save(model)")

    def get_extra_state(self) -> Tensor:
        if self.estimators_:
            warn("a state_dict cannot hold a scikit-learn estimator; use torch.save(model)")
        return super().get_extra_state()

    def _prepare_load(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        if settings:
            self.estimators_, self._chunks, self._rows_lost = [], [], settings["_trained"]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_chunks": [], "_rows_lost": self._rows_lost or bool(self._chunks)}

    @property
    def fitted(self) -> bool:
        if self._training is None or self._trained:
            return self._trained or bool(self.estimators_)
        now = dict(self.estimator.named_parameters())
        return any(not torch.equal(p, self._initial[name].to(p)) for name, p in now.items())

    def forward(self, x: Tensor) -> Tensor:
        if x.dim() == 0 or x.shape[-1] != self.in_features:
            raise ValueError(f"x must have shape (..., {self.in_features}), got {tuple(x.shape)}")
        rows, shape = x.reshape(-1, self.in_features), (*x.shape[:-1], self.out_features)
        if self._training is not None:
            return self.estimator(rows.to(placement(self.estimator)[1])).reshape(shape).to(x.dtype)
        if not self.estimators_ or len(rows) == 0:
            return x.new_zeros(shape)
        array = rows.detach().cpu().double().numpy()
        return x.new_tensor(np.column_stack([fitted.predict(array) for fitted in self.estimators_])).reshape(
            shape
        )

    @learning()
    def accumulate(self, x: Data, y: Data, sample_weight: Data = None) -> None:
        """Keep a copy of the rows, in host memory."""
        x, y = self._by_name(x, y)
        x, y, weight = as_rows(x, y, sample_weight, self.in_features, self.out_features, torch.device("cpu"))
        weight = y.new_ones(y.shape, dtype=torch.float64) if weight is None else weight.expand_as(y)
        kept = weight.any(1)
        self._chunks.append((x[kept], y[kept], weight[kept]))
        self._note_rows()

    def _rows(self) -> list[Tensor]:
        widths = (self.in_features, self.out_features, self.out_features)
        nothing = tuple(torch.empty(0, width, dtype=torch.float32, device="cpu") for width in widths)
        return [torch.cat(column) for column in zip(nothing, *self._chunks, strict=True)]

    def solve(self, alpha: Any = None) -> Self:
        """Fit the estimator afresh to the rows kept so far."""
        if alpha is not None:
            raise ValueError(f"Harvested has no alpha, got {alpha!r}: set the estimator's own options")
        if not self._chunks:
            raise RuntimeError("Harvested holds no rows: fit or accumulate first")
        with torch.inference_mode(False), torch.enable_grad():
            x, y, weight = self._rows()
            if not weight.any(0).all():
                raise ValueError("every row of an output has a sample_weight of 0: there is nothing to fit")
            if self._training is None:
                self.estimators_ = self._fitted_clones(*(part.double().numpy() for part in (x, y, weight)))
                return self
            with self.transaction():
                self.estimator.load_state_dict(self._initial)
                self._training.run(self.estimator.train(), x, y, weight)
                self.estimator.eval()
                self._trained = True
        return self

    def _fitted_clones(self, x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> list[Any]:
        try:
            from sklearn.base import clone
            from sklearn.utils import get_tags
        except ImportError as error:
            raise ImportError("Harvested needs scikit-learn: pip install 'torch-esn[sklearn]'") from error

        def fitted(targets: np.ndarray, weights: np.ndarray) -> Any:
            rows = slice(None) if weights.all() else weights > 0
            options = {} if (weights[rows] == 1).all() else {"sample_weight": weights[rows]}
            estimator = clone(self.estimator, safe=False)
            estimator.fit(x[rows], targets[rows], **options)
            return estimator

        joint = (
            hasattr(self.estimator, "__sklearn_tags__") and get_tags(self.estimator).target_tags.multi_output
        )
        if joint and self.out_features > 1 and (weight == weight[:, :1]).all():
            return [fitted(y, weight[:, 0])]
        return [fitted(targets, weights) for targets, weights in zip(y.T, weight.T, strict=True)]

    def reset(self) -> None:
        """Forget the rows. The fitted estimator stays."""
        self._chunks, self._rows_lost = [], False

    @learning()
    def all_reduce(self, group: Any = None) -> None:
        """Give every rank all rows; each then fits its own estimator."""
        own = torch.cat(self._rows(), 1).double()
        widths = [self.in_features, self.out_features, self.out_features]
        self._chunks = [rows.split(widths, 1) for rows in _ranks.each_rank(own, group)]

    def progress(self) -> dict[str, Tensor]:
        return dict(zip(_ROWS, self._rows(), strict=True))

    def restore_progress(self, progress: Mapping[str, Tensor]) -> None:
        if set(progress) != set(_ROWS):
            raise ValueError(f"the saved progress must hold {', '.join(_ROWS)}, got {', '.join(progress)}")
        with self.transaction(fresh=True):
            self.accumulate(*(progress[name] for name in _ROWS))
