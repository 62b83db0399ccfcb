"""The three ways of turning a window of data into a change of the weights."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_esn import _checks
from torch_esn._component import placement
from torch_esn.baselines.derivatives import Layout, RecentSteps, Sensitivities, Trace
from torch_esn.baselines.kalman import KalmanFilter
from torch_esn.baselines.network import Network
from torch_esn.baselines.windows import Window
from torch_esn.data.transfer import widest_dtype
from torch_esn.readouts import memory
from torch_esn_kernels import compute_dtype

Schedule = Callable[[float], float]

_SCHEDULES: dict[str, Schedule] = {
    "constant": lambda done: 1.0,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
}


class Trainer:
    """A training method. The class attributes are its defaults for the arguments of `fit`.

    Attributes:
        updates: Without `epochs`, training takes enough epochs for this many.
        fewest_epochs: But no fewer than these, over which the schedule can lower the rate.
        steadying: What to try after divergence.
        pace: The schedule's present factor on the learning rate.
    """

    window: ClassVar[int]
    batch_size: ClassVar[int]
    updates: ClassVar[int]
    fewest_epochs: ClassVar[int]
    steadying: ClassVar[str]

    def __init__(self, network: Network, schedule: str | Schedule) -> None:
        self.network, self.layout, self.pace = network, Layout(network), 1.0
        if not self.layout.size:
            raise ValueError("there is nothing to train: every parameter has requires_grad=False")
        self.schedule = (
            schedule if callable(schedule) else _SCHEDULES[_checks.choice("schedule", schedule, _SCHEDULES)]
        )

    def reserve(self, sequences: int, steps: int) -> int | None:
        """The bytes needed for windows of this size, if the method knows them; MemoryError if too many."""
        return None

    def restart(self) -> None:
        """Forget what was carried along the last sequences."""

    def observe(self, window: Window, state: Tensor) -> Tensor:
        """The state after a window that has nothing to learn from."""
        return self.network._advance(window.input, window.teacher, state, window.lengths)[1]

    def learn(self, window: Window, state: Tensor, share: float) -> tuple[Tensor, Tensor]:
        """Update on the loss `share · Σ weight · error²`. Returns the errors and state from before that."""
        raise NotImplementedError


class Descent(Trainer):
    """A torch optimiser on gradients that a subclass supplies."""

    fewest_epochs, steadying = 4, "Lower lr or clip"

    def __init__(
        self,
        network: Network,
        *,
        optimizer: Optimizer | Callable[..., Optimizer] | None = None,
        lr: float | None = None,
        schedule: str | Schedule = "cosine",
        clip: float | None = 1.0,
    ) -> None:
        super().__init__(network, schedule)
        self.clip = None if clip is None else _checks.number("clip", clip, 0, above=True)
        given = {} if lr is None else {"lr": _checks.number("lr", lr, 0, above=True)}
        if optimizer is None:
            optimizer = functools.partial(torch.optim.Adam, lr=0.01, fused=True)
        if callable(optimizer):
            optimizer = optimizer(self.layout.parameters, **given)
        elif given and isinstance(optimizer, Optimizer):
            raise ValueError(f"lr must be None with an optimizer that is already built, got {lr}")
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"optimizer must be a torch optimiser, or make one, got {optimizer!r}")
        if set(self.layout.parameters).isdisjoint(p for g in optimizer.param_groups for p in g["params"]):
            raise ValueError("optimizer must hold parameters of this model, got one with none of them")
        self.optimizer = optimizer

    def differentiate(self, window: Window, state: Tensor, share: float) -> tuple[Tensor, Tensor, Tensor]:
        """The gradient as one vector, the errors and the state. An optimiser may ask several times."""
        raise NotImplementedError

    def learn(self, window: Window, state: Tensor, share: float) -> tuple[Tensor, Tensor]:
        results = []

        def closure() -> Any:
            gradient, error, reached = self.differentiate(window, state, share)
            results.append((error, reached))
            if self.clip is not None:
                gradient *= (self.clip / torch.linalg.vector_norm(gradient)).clamp(max=1)
            for parameter, part in self.layout.unflattened(gradient):
                parameter.grad = part
            return share * window.squares(error)

        # The rates are put back each time, since the optimiser may be the caller's own.
        rates = [(group, group["lr"]) for group in self.optimizer.param_groups]
        try:
            for group, rate in rates:
                group["lr"] = rate * self.pace
            self.optimizer.step(closure)
        finally:
            for group, rate in rates:
                group["lr"] = rate
            for parameter in self.layout.parameters:
                parameter.grad = None
        return results[0]


class BPTT(Descent):
    """Backpropagation through each window, with the state carried between windows."""

    window, batch_size, updates = 32, 16, 600

    def differentiate(self, window: Window, state: Tensor, share: float) -> tuple[Tensor, Tensor, Tensor]:
        with torch.enable_grad():
            output, state = self.network._advance(window.input, window.teacher, state, window.lengths)
            error = window.error(output)
        parts = torch.autograd.grad(error, self.layout.parameters, 2 * share * window.weight * error)
        return torch.cat([part.flatten() for part in parts]), error.detach(), state.detach()


class Online(Trainer):
    """A method that has the derivatives of every single output, from a trace that runs with the network."""

    blank: Trace
    trace: Trace
    remedies: ClassVar[str]

    def own_bytes(self, measurements: int) -> int:
        return 0

    def reserve(self, sequences: int, steps: int) -> int:
        device, dtype = placement(self.network)
        need = compute_dtype(dtype).itemsize * sequences * self.blank.numbers_per_sequence()
        need += self.own_bytes(sequences * steps * self.network.output_size)
        what = f"{type(self).__name__} on {self.layout.size:,} weights, for a minibatch of {sequences},"
        memory.require(need - self.held_bytes(), device, what, self.remedies)
        return need

    def held_bytes(self) -> int:
        return 0

    def restart(self) -> None:
        self.trace = self.blank

    def observe(self, window: Window, state: Tensor) -> Tensor:
        _, state, self.trace = self.follow(window, state, None)
        return state

    def follow(
        self, window: Window, state: Tensor, use: Callable[[Tensor, Tensor, Tensor], None] | None
    ) -> tuple[Tensor, Tensor, Trace]:
        """Errors, state and trace after a window. `use` gets each step's derivatives, errors and weights."""
        errors, trace = [], self.trace
        for step in window.split(1):
            output, state, linearisation = self.layout.linearise(step, state)
            trace = trace.after(linearisation)
            errors.append(step.error(output[:, None]))
            if use is not None:
                use(trace.of_output().flatten(0, 1), errors[-1].flatten(), step.weight.flatten())
        return torch.cat(errors, 1), state, trace


class RTRL(Online, Descent):
    """Gradient descent on exact online gradients (Jaeger 2002, eq. 3.4 and 3.6)."""

    window, batch_size, updates = 1, 4, 2000
    remedies = 'Lower hidden_size or batch_size, or use method="bptt".'

    @functools.cached_property
    def blank(self) -> Trace:  # type: ignore[override]
        return Sensitivities(self.layout)

    def differentiate(self, window: Window, state: Tensor, share: float) -> tuple[Tensor, Tensor, Tensor]:
        gradient = state.new_zeros(self.layout.size)

        def add(jacobian: Tensor, error: Tensor, weight: Tensor) -> None:
            gradient.addmv_(jacobian.T, weight * error, alpha=2 * share)

        errors, state, self._reached = self.follow(window, state, add)
        return gradient, errors, state

    def learn(self, window: Window, state: Tensor, share: float) -> tuple[Tensor, Tensor]:
        result = super().learn(window, state, share)
        self.trace = self._reached
        return result


class EKF(Online):
    """The extended Kalman filter, with all outputs of a window as one measurement (Jaeger 2002, §5.2)."""

    window, batch_size, updates = 1, 8, 500
    fewest_epochs, steadying = 1, "Lower lr, covariance or process_noise"
    remedies = 'Lower hidden_size, batch_size or window, or use decoupled=True, a depth, or method="bptt".'

    def __init__(
        self,
        network: Network,
        *,
        lr: float = 1.0,
        schedule: str | Schedule = "constant",
        covariance: float = 0.1,
        process_noise: float = 1e-5,
        decoupled: bool = False,
        depth: int | None = 20,
    ) -> None:
        super().__init__(network, schedule)
        self.rate = math.inf if lr == math.inf else _checks.number("lr", lr, 0, above=True)
        self.covariance = _checks.number("covariance", covariance, 0, above=True)
        self.process_noise = _checks.number("process_noise", process_noise, 0)
        self.blank = (
            Sensitivities(self.layout)
            if depth is None
            else RecentSteps(self.layout, _checks.integer("depth", depth))
        )
        device = placement(network)[0]
        self.dtype = widest_dtype(device)
        self.filter: KalmanFilter | None = None
        indices = torch.arange(self.layout.size, device=device)
        self.groups = self._by_unit(indices) if _checks.flag("decoupled", decoupled) else [indices[None]]

    def _by_unit(self, indices: Tensor) -> list[Tensor]:
        """For each layer, (units, ·): the weights that lead into each unit, or into each of its gates."""
        matrices = {p: part.view(len(p), -1) for p, part in self.layout.unflattened(indices)}
        layers = [*self.network.recurrent.all_weights, list(self.network.readout.parameters())]
        trained = [[matrices[p] for p in layer if p in matrices] for layer in layers]
        return [torch.cat(layer, 1) for layer in trained if layer]

    def _covariance_bytes(self) -> int:
        return self.dtype.itemsize * sum(group.numel() * group.shape[1] for group in self.groups)

    def own_bytes(self, measurements: int) -> int:
        working = 6 * measurements * (self.layout.size + measurements)
        return self._covariance_bytes() + self.dtype.itemsize * working

    def held_bytes(self) -> int:
        return 0 if self.filter is None else self._covariance_bytes()

    def learn(self, window: Window, state: Tensor, share: float) -> tuple[Tensor, Tensor]:
        if self.filter is None:
            self.filter = KalmanFilter(self.groups, self.covariance, self.process_noise, self.dtype)
        jacobians, innovations = [], []

        def measure(jacobian: Tensor, error: Tensor, weight: Tensor) -> None:
            jacobians.append(jacobian * weight.sqrt()[:, None])
            innovations.append(-error * weight.sqrt())

        errors, state, self.trace = self.follow(window, state, measure)
        change = self.filter.update(torch.cat(jacobians), torch.cat(innovations), self.rate * self.pace)
        for parameter, part in self.layout.unflattened(change):
            parameter.add_(part)
        return errors, state


_METHODS: dict[str, type[Trainer]] = {"bptt": BPTT, "rtrl": RTRL, "ekf": EKF}


def build_trainer(method: str, network: Network, options: dict[str, Any]) -> Trainer:
    kind = _METHODS[_checks.choice("method", method, _METHODS)]
    accepted = list(inspect.signature(kind).parameters)[1:]
    for name in options.keys() - accepted:
        raise TypeError(
            f"fit got the unexpected argument {name!r}; "
            f"the options of method={method!r} are {', '.join(accepted)}"
        )
    return kind(network, **options)
