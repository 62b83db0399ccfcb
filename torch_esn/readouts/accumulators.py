"""Statistics of a regression that are gathered chunk by chunk, and merged across jobs and ranks."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn import _checks, _ranks
from torch_esn._component import Component, Rules
from torch_esn.data.arrays import Data
from torch_esn.readouts import memory
from torch_esn.readouts.moments import GramMoments, Moments, RowMoments, TriangleMoments
from torch_esn.readouts.products import HasProducts, checked_products
from torch_esn.readouts.rows import as_rows, as_tensor, float64_device, learning, under_prefix, with_prefix
from torch_esn_kernels import backends, blas
from torch_esn_kernels import gram as kernels
from torch_esn_kernels.products import PRODUCTS

_SHARED = "shared"


class Accumulator(Component):
    """What a ridge regression needs to know of its rows, centred and in float64.

    The numbers stay float64 whatever dtype the module is cast to, and stay on the CPU for MPS. Nothing
    is allocated before the first row.

    Args:
        in_features: Columns of x.
        out_features: Columns of y.
        device: Where the statistics live; by default, where the first rows are.
    """

    _fixed: tuple[str, ...] = ("in_features", "out_features", "_form")
    _rules: ClassVar[Rules] = {"device": lambda _, device: device and float64_device(device)}
    _form: ClassVar[str]
    _without_noise: "Accumulator | None" = None  # the same steps as a prediction sees them, to be scored on

    def __init__(
        self, in_features: int, out_features: int, *, device: torch.device | str | None = None
    ) -> None:
        super().__init__()
        self.in_features = _checks.integer("in_features", in_features)
        self.out_features = _checks.integer("out_features", out_features)
        self.device: Any = device
        # Rows that weigh the same for all outputs are shared; each output has its own part for the rest.
        self._parts: dict[str, Moments] = {}

    @abstractmethod
    def _new_moments(self, outputs: int, device: torch.device) -> Moments: ...

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}"

    @property
    def empty(self) -> bool:
        """Whether no rows have come. Unlike `count`, this never waits for a GPU."""
        return not self._parts

    @property
    def count(self) -> int:
        """The number of rows of positive weight, for the output that has most."""
        with learning():
            counts = {name: int(part.settled().count) for name, part in self._parts.items()}
        return counts.pop(_SHARED, 0) + max(counts.values(), default=0)

    @property
    def total_weight(self) -> Tensor:
        """The sum of the sample weights."""
        return self._whole().total.clone()

    @property
    def feature_mean(self) -> Tensor:
        """The weighted mean of x, (in_features,)."""
        return self._whole().mean[: self.in_features].clone()

    @property
    def target_mean(self) -> Tensor:
        """The weighted mean of y, (out_features,)."""
        return self._whole().mean[self.in_features :].clone()

    def pooled(self) -> "Accumulator":
        """These statistics; or, if `alpha="blocked"` keeps them in blocks, the sum of those."""
        return self

    @learning()
    def _whole(self) -> Any:
        self._check_not_empty()
        parts = self.pooled()._parts
        if len(parts) > 1:
            raise RuntimeError("with sample weights per output, the outputs have no statistics in common")
        return parts[_SHARED].settled()

    def _check_not_empty(self) -> None:
        if self.empty:
            raise RuntimeError("the statistics hold no rows: fit or accumulate first (a load keeps none)")

    def _check_memory(self, matrices: int, device: torch.device) -> None:
        """Refuse to make `matrices` more square matrices if they cannot fit."""
        work = device.type != "cpu"  # Only the CPU solves in place.
        what = f"{'a Gram matrix' if matrices == 1 else f'{matrices} Gram matrices'} of {self.in_features:,}"
        memory.require(
            8 * self.in_features**2 * (matrices + work),
            device,
            f"holding {what} features",
            "Use fewer features, IterativeRidge (matrix-free, in several passes), AveragedRidge (small "
            "groups of features) or, for fewer rows than features, solver='dual'. Sample weights per output "
            "take a matrix per output, and a refit keeps the old matrix unless you call reset() first.",
        )

    def _grown(self, parts: dict[str, Moments], per_output: bool, device: torch.device) -> dict[str, Moments]:
        """`parts` with the shared one, and with every output's own if `per_output`."""
        names = [_SHARED, *map(str, range(self.out_features if per_output else 0))]
        missing = [name for name in names if name not in parts]
        if missing:
            self._check_memory(len(missing), device)
        sizes = {name: self.out_features if name == _SHARED else 1 for name in missing}
        return parts | {name: self._new_moments(outputs, device) for name, outputs in sizes.items()}

    def _home(self, default: torch.device | None = None) -> torch.device | None:
        return self._parts[_SHARED].mean.device if self._parts else self.device or default

    @learning()
    def update(self, x: Data, y: Data, sample_weight: Data = None) -> Self:
        """Take rows x (..., in_features) and y (..., out_features).

        Args:
            x: Features, as a tensor or an array.
            y: Targets.
            sample_weight: (...) or (..., out_features). A weight of 0 hides its target, even a NaN.

        Raises:
            NonFiniteError: On the CPU, for NaN or infinity; nothing changes. A GPU is never waited for,
                so there the solve raises it.
            MemoryError: If the statistics cannot fit.
        """
        x, y, weight = as_rows(x, y, sample_weight, self.in_features, self.out_features, self._home())
        pieces = list(_pieces(x, y, weight))
        if pieces:
            self._parts = self._grown(self._parts, pieces[-1][0] != _SHARED, x.device)
        for name, rows, outputs, piece_weight in pieces:
            self._parts[name].add(x[rows], y[rows, outputs], piece_weight)
        return self

    @learning()
    def merge(self, other: "Accumulator") -> Self:
        """Take in the rows of another accumulator of the same kind and size, which stays as it is."""
        if not isinstance(other, Accumulator) or other._form != self._form:
            raise TypeError(f"can only merge another {type(self).__name__}, got {type(other).__name__}")
        if (other.in_features, other.out_features) != (self.in_features, self.out_features):
            raise ValueError(f"can only merge statistics of {self.extra_repr()}, got {other.extra_repr()}")
        other = other.pooled()
        if other._parts:
            device = self._home() or other._parts[_SHARED].mean.device
            self._parts = self._grown(self._parts, len(other._parts) > 1, device)
        for name, part in other._parts.items():
            self._parts[name].merge(part)
        return self

    @learning()
    def all_reduce(self, group: Any = None) -> Self:
        """Give every rank of a `torch.distributed` group the rows of all. Call it once, on each rank."""
        device = self._home() or torch.device("cpu")
        kind = [self.in_features, self.out_features, self._form]
        shares = _ranks.exchange([len(self._parts), *kind], device, group)
        for rank, (_, *theirs) in enumerate(shares):
            if theirs != kind:
                raise ValueError(
                    f"rank {rank} holds statistics of another kind or size ({theirs[0]} features, "
                    f"{theirs[1]} outputs) than this {self!r}"
                )
        if most := max(parts for parts, *_ in shares):
            self._parts = self._grown(self._parts, most > 1, device)
        for name in sorted(self._parts):
            self._parts[name].all_reduce(group)
        return self

    def reset(self) -> None:
        """Forget all rows and free the memory."""
        self._parts = {}

    def _copy_on_write(self) -> None:
        self._parts = {name: part.snapshot() for name, part in self._parts.items()}

    @learning()
    def _of_columns(self, columns: list[int]) -> Self:
        """The statistics of some columns of x alone."""
        narrow = type(self)(len(columns), self.out_features, device=self._home())
        for name, part in self._parts.items():
            narrow._parts[name] = narrow._new_moments(part.outputs, part.mean.device)
            narrow._parts[name].take_columns(part.settled(), columns)
        return narrow

    def _problems(self) -> Iterator[tuple[slice, Moments]]:
        """Each set of outputs that share their sample weights, with its moments."""
        self._check_not_empty()
        shared = self._parts[_SHARED]
        if len(self._parts) == 1:
            yield slice(None), shared.settled()
            return
        for output in range(self.out_features):
            moments = self._new_moments(1, shared.mean.device)
            moments.merge(shared, slice(output, output + 1))
            moments.merge(self._parts[str(output)])
            yield slice(output, output + 1), moments

    @learning()
    def mean_squared_error(self, weight: Any, bias: Any = None) -> Tensor:
        """The weighted mean squared error per output that an affine map makes on these rows.

        Args:
            weight: (out_features, in_features).
            bias: (out_features,), or None.
        """
        shape = (self.out_features, self.in_features)
        weight = as_tensor("weight", weight)
        bias = weight.new_zeros(shape[0]) if bias is None else as_tensor("bias", bias)
        if weight.shape != shape or bias.shape != shape[:1]:
            got = f"{tuple(weight.shape)} and {tuple(bias.shape)}"
            raise ValueError(f"weight and bias must have shapes {shape} and {shape[:1]}, got {got}")
        errors, totals = self._squared_errors(weight[None], bias[None])
        return errors[0] / totals

    def _squared_errors(self, weights: Tensor, biases: Tensor) -> tuple[Tensor, Tensor]:
        """Sums of squared errors (maps, outputs) and of sample weights (outputs,), for a stack of maps."""
        self._check_not_empty()
        weights, biases = (tensor.to(self._home()).double() for tensor in (weights, biases))
        errors, totals = torch.zeros_like(biases), biases.new_zeros(self.out_features)
        for name, part in self._parts.items():
            outputs = slice(None) if name == _SHARED else slice(int(name), int(name) + 1)
            errors[:, outputs] += part.squared_error(weights[:, outputs].mT, biases[:, outputs])
            totals[outputs] += part.total
        return errors, totals

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with learning():
            probe = torch.empty(0, dtype=torch.uint8, device=self._home() or "cpu")
            moved = fn(probe).device
            if moved != probe.device or self._home() is not None:
                self.device = float64_device(moved)
                self._parts = {name: part.to(self.device) for name, part in self._parts.items()}
        return self

    @learning()
    def _tensors(self) -> dict[str, Tensor]:
        states = (with_prefix(f"{name}.", part.state()) for name, part in self._parts.items())
        return {name: tensor for state in states for name, tensor in state.items()}

    @learning()
    def _load_tensors(self, tensors: Mapping[str, Tensor]) -> None:
        parts: dict[str, Moments] = {}
        if tensors:
            device = self._home() or float64_device(getattr(next(iter(tensors.values())), "device", "cpu"))
            parts = self._grown({}, any(not name.startswith(_SHARED) for name in tensors), device)
        for name, part in parts.items():
            part.load(under_prefix(f"{name}.", tensors))
        self._parts = parts

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update(with_prefix(prefix, self._tensors()))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        settings = {name: value for name, value in state_dict.items() if name == prefix + "_extra_state"}
        super()._load_from_state_dict(settings, prefix, *args, **kwargs)
        tensors = under_prefix(prefix, state_dict)
        if tensors.pop("_extra_state", None) is not None or tensors:
            self._load_tensors(tensors)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_parts": self._tensors()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        tensors = state["_parts"]
        # `map_location` moves tensors, and knows nothing of `device`.
        device = next(iter(tensors.values())).device if tensors else state["device"]
        super().__setstate__(state | {"_parts": {}, "device": device})
        self._load_tensors(tensors)


def _pieces(
    x: Tensor, y: Tensor, weight: Tensor | None
) -> Iterator[tuple[str, Tensor | slice, slice, Tensor | None]]:
    """For each part that gets rows: its name, and the rows, outputs and weights."""
    everything = slice(None)
    if len(x) == 0:
        return
    if weight is None:
        yield _SHARED, everything, everything, None
        return
    columns = [(str(k), slice(k, k + 1), weight[:, k]) for k in range(weight.shape[1])]
    if weight.shape[1] == 1:
        columns = [(_SHARED, everything, weight[:, 0])]
    elif blas.serves(weight):
        alike = (weight == weight[:, :1]).all(1)
        columns = [(name, outputs, column * ~alike) for name, outputs, column in columns]
        columns.insert(0, (_SHARED, everything, weight[:, 0] * alike))
    for name, outputs, column in columns:
        if not blas.serves(column) or column.all():
            yield name, everything, outputs, column.contiguous()
        elif len(rows := column.nonzero()[:, 0]):
            yield name, rows, outputs, column[rows]


class GramAccumulator(HasProducts, Accumulator):
    """The normal equations: Σ w (x − x̄)(x − x̄)ᵀ, Σ w (y − ȳ)(x − x̄)ᵀ, Σ w (y − ȳ)², and the means.

    Memory is 8 · in_features² bytes however many rows come. Each block of rows is centred before it is
    multiplied, so offsets cancel no digits.

    Args:
        in_features: Columns of x.
        out_features: Columns of y.
        backend: "auto" takes the C++ kernel on a CPU with AVX2, BLAS on another, and the Triton kernel on a
            GPU. "reference" takes BLAS or plain torch; "triton" insists on that kernel.
        products: How the features are multiplied. "sliced" takes exact int8 products, which are as accurate
            as "float64" for rows of float32 or less; float64 rows keep float64. "auto" takes the quicker on
            each GPU, and float64 on a CPU. "float32" loses alphas below about 1e-5 of the Gram matrix's
            diagonal.
        float32_products: The same as `products="float32"`.
        device: Where the statistics live; by default, where the first rows are.

    Examples:
        >>> x = torch.rand(600, 3)
        >>> first, second = (GramAccumulator(3, 1).update(half, half.sum(1)) for half in x.chunk(2))
        >>> first.merge(second).count
        600
    """

    _form = "gram"
    _rules: ClassVar[Rules] = Accumulator._rules | {
        "backend": _checks.one_of(backends.BACKENDS),
        "products": _checks.one_of(PRODUCTS),
    }

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        backend: str = "auto",
        products: str = "auto",
        float32_products: bool = False,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(in_features, out_features, device=device)
        self.backend, self.products = backend, checked_products(products, float32_products)

    def _checked(self, name: str, value: Any) -> Any:
        if name != "device" and not self.empty:
            raise AttributeError(f"{name} cannot be changed once rows have come: reset() first")
        return super()._checked(name, value)

    def _new_moments(self, outputs: int, device: torch.device) -> Moments:
        return GramMoments(self.in_features, outputs, device, self.backend, self.products)

    @property
    def gram(self) -> Tensor:
        """A full copy of Σ w (x − x̄)(x − x̄)ᵀ, (in_features, in_features)."""
        return kernels.symmetric(self._whole().lower)

    @property
    def cross(self) -> Tensor:
        """Σ w (y − ȳ)(x − x̄)ᵀ, (out_features, in_features)."""
        return self._whole().cross.mT.clone()

    @property
    def target_scatter(self) -> Tensor:
        """Σ w (y − ȳ)², (out_features,)."""
        return self._whole().squares.clone()


class QRAccumulator(Accumulator):
    """The triangle of a QR factorisation of the centred rows [x y], updated as they stream past.

    It keeps twice the digits of a `GramAccumulator` in the same memory, for a few times the work.
    """

    _form = "qr"

    def _new_moments(self, outputs: int, device: torch.device) -> Moments:
        return TriangleMoments(self.in_features, outputs, device)


class RowAccumulator(Accumulator):
    """The centred rows themselves: less than a Gram matrix while rows are fewer than features."""

    _form = "rows"

    def _new_moments(self, outputs: int, device: torch.device) -> Moments:
        return RowMoments(self.in_features, outputs, device)

    def _check_memory(self, matrices: int, device: torch.device) -> None:
        """There are no square matrices; the rows are checked as they come."""
