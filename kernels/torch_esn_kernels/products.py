"""The routes by which a block of rows reaches a Gram matrix, and the choice among them."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_esn_kernels import autotune, backends, blas, gram, self_check, sliced

PRODUCTS = ("auto", "float64", "sliced", "float32")
# The accurate routes. "float64" is the back end's own kernel, and "blas" is torch's or SciPy's product.
ROUTE = autotune.Choice("products", ("float64", "blas", "sliced"))

_WORTH_TIMING = 2**28  # Fewer multiplications than this take less time than any trial.
_TRIAL_VALUES, _NARROWEST_TRIAL, _WIDEST_TRIAL = 2**22, 64, 2048


class Route(NamedTuple):
    """One way of multiplying: an option of `ROUTE`, or "float32"."""

    name: str
    backend: str

    @property
    def rounding(self) -> float:
        """The relative error of the sums. Slices round the rows, but not their products."""
        return torch.finfo(torch.float32 if self.name == "float32" else torch.float64).eps

    def block_rows(self, x: Tensor, width: int) -> int:
        """How many rows like x to `add` at a time, if [x y] has `width` columns."""
        return gram.block_rows(width, x.device) * (8 if self._host_kernel(x) else 1)  # it stages no copy

    def add(
        self, lower: Tensor, x: Tensor, y: Tensor, weight: Tensor | None, origin: Tensor, pull: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """With d = [x y] − origin and s = Σ weight · d, take the weighted scatter of d about pull · s.

        That of x is added to the lower triangle of `lower`. Gives s, XᵀY and the diagonal of YᵀY.
        """
        if host_kernel := self._host_kernel(x):
            return host_kernel(lower, x, y, weight, origin, float(pull))
        features, narrow = x.shape[1], self.name == "float32"
        block = sliced.rounded(x, weight) if self.name == "sliced" else None
        # All sums must be of the same rounded rows, or the normal equations would be those of no data.
        rows = gram.stage(x if block is None else block.values, y, origin)
        sums = gram.column_sums(rows, weight)
        gram.centre(rows, pull * sums, weight)
        mean = (origin + pull * sums)[:features]
        select = backends.select_narrow if narrow else backends.select_gram
        if block is not None:
            backends.select_sliced(self.backend, x.device)(lower, block, mean)
        elif self.name != "blas" and (kernel := select(self.backend, x.device)):
            kernel(lower, x, mean, weight)
        else:
            gram.add_gram(lower, rows[:, :features], narrow)
        return sums, *gram.target_products(rows, features)

    def _host_kernel(self, x: Tensor) -> backends.HostGram | None:
        return backends.select_host_gram(self.backend) if self.name == "float64" and blas.serves(x) else None


def select_route(products: str, backend: str, x: Tensor) -> Route:
    """The route that a setting of `products` gives to the rows x."""
    exact = x.dtype == torch.float64  # Slices would round away digits that such rows really have.
    if products != "auto":
        return Route("float64" if exact and products == "sliced" else products, backend)
    can_slice = not exact and has_int8_products(x.device)
    candidates = [name for name in ROUTE.options if can_slice or name != "sliced"]
    if x.numel() * x.shape[1] < _WORTH_TIMING or not _has_rivals(backend, x.device):
        return Route(ROUTE.untimed(candidates), backend)
    width = min(max(1 << (x.shape[1] - 1).bit_length(), _NARROWEST_TRIAL), _WIDEST_TRIAL)
    trial = Trial(backend, _TRIAL_VALUES // width, width, x.dtype, x.device)
    return Route(ROUTE.pick(x.device, candidates, trial.run, trial.failure, (x.dtype, width)), backend)


def _has_rivals(backend: str, device: torch.device) -> bool:
    """Without Triton on a GPU, slices are multiplied in float64 too, so there is nothing to find out."""
    return device.type == "cuda" and backends.select_gram(backend, device) is not None


def has_int8_products(device: torch.device) -> bool:
    """Triton cannot compile them for NVIDIA's cards before compute capability 8.0."""
    return (
        device.type != "cuda" or bool(torch.version.hip) or torch.cuda.get_device_capability(device)[0] >= 8
    )


class Trial:
    """A made-up block of rows, on which routes are timed and checked."""

    def __init__(self, backend: str, rows: int, width: int, dtype: torch.dtype, device: torch.device) -> None:
        self.backend, self.shape, self.dtype, self.device = backend, (rows, width), dtype, device

    @functools.cached_property
    def x(self) -> Tensor:
        """Multiples of 2⁻²⁰, which slices hold exactly, so that one tolerance suits every route."""
        generator = torch.Generator().manual_seed(0)
        integers = torch.randint(-(2**20), 2**20, self.shape, generator=generator, device="cpu")
        return (integers.double() / 2**20).to(self.device, self.dtype)

    def run(self, name: str) -> Tensor:
        """The lower triangle of the rows' scatter about their mean."""
        (rows, width), x = self.shape, self.x
        lower = gram.zeros(width, width, x)
        origin, pull = lower.new_zeros(width + 1), lower.new_full((), 1 / rows)
        Route(name, self.backend).add(lower, x, x[:, :1], None, origin, pull)
        return lower

    def error(self, name: str) -> float:
        """Of the scatter times one vector, which the host can work out in little time."""
        x = self.x.cpu().double()
        centred, probe = x - x.mean(0), x[0]
        actual = gram.symmetric(self.run(name)).cpu() @ probe
        return self_check.relative_error(actual, centred.mT @ (centred @ probe))

    def failure(self, name: str) -> str | None:
        error = self.error(name)
        return f"it is off by {error:.1e}" if error > self_check.TOLERANCES[torch.float64] else None
