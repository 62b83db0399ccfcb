"""The GPU back ends as one: each call goes to the launch shape and the kernel that suit its sizes."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

from torch import Tensor

from torch_esn_kernels import autotune, reference, shapes
from torch_esn_kernels.operands import Adjoint, Loop, Network, Trajectory
from torch_esn_kernels.shapes import SHAPES, Shape

SHAPE = autotune.Choice("shape", tuple(SHAPES))

# The first back end that takes a function in a shape and passes its check there; else the reference.
Finder = Callable[[str, Shape | None, Network, Loop | None], ModuleType]

_TIMED_DEVICE = "cuda"
# A call is worth a timing if it has this many steps or multiply-adds. A trial stops at the second of each.
_FEWEST_STEPS, _MOST_STEPS = 64, 256
_LEAST_WORK, _MOST_WORK = 2**30, 2**34


class Router:
    """An object with the functions of `reference`. `cooperative` says whether the CUDA library is at hand."""

    def __init__(self, find: Finder, cooperative: bool) -> None:
        self._find, self._cooperative = find, cooperative

    def recurrence(self, network: Network, input: Tensor, state: Tensor, *rest: Any) -> Trajectory:
        def trial(steps: int) -> tuple:
            return network, input[:, :steps], state, None, None, None, "final"

        return self._quickest("recurrence", network, input, trial)(network, input, state, *rest)

    def adjoint(
        self, network: Network, grad_states: Tensor, grad_final: Tensor, activated: Tensor, *rest: Any
    ) -> Adjoint:
        def trial(steps: int) -> tuple:
            return network, grad_states[:, :steps], grad_final, activated[:, :steps]

        kernel = self._quickest("adjoint", network, activated, trial)
        return kernel(network, grad_states, grad_final, activated, *rest)

    def generate(
        self, network: Network, loop: Loop, input: Tensor, state: Tensor, output: Tensor
    ) -> tuple[Tensor, Tensor]:
        def trial(steps: int) -> tuple:
            return network, loop, input[:, :steps], state, output

        return self._quickest("generate", network, input, trial, loop)(network, loop, input, state, output)

    def weight_gradient(self, network: Network, *rest: Tensor) -> Tensor:
        return self._find("weight_gradient", None, network, None).weight_gradient(network, *rest)

    def advance_for(self, network: Network, windows: int) -> Callable[..., Tensor] | None:
        """A back end's `advance`, provided that it runs so many windows with the time loop on the device."""
        shape = SHAPES[self._candidates("recurrence", network, windows, None)[0]]
        module = self._find("recurrence", shape, network, None)
        if module is reference or not module.loops_on_device(shape):
            return None
        return functools.partial(module.advance, shape=shape)

    def _candidates(self, function: str, network: Network, batch: int, loop: Loop | None) -> list[str]:
        """The pinned shape alone; or the rule's, and then those that come close to it."""
        possible = [name for name, shape in SHAPES.items() if loop is None or shape.lanes == 1]
        if pin := SHAPE.untimed(["", *possible]):  # the empty default stands for no pin
            return [pin]
        rule = functools.partial(shapes.by_rule, network, batch, loop)
        cooperative = self._cooperative and function == "recurrence"
        close = [rule(cooperative=cooperative, scale=scale) for scale in (1, 1 / 4, 4)] + [rule()]
        return list(dict.fromkeys(shape.name for shape in close))

    def _quickest(
        self,
        function: str,
        network: Network,
        sequences: Tensor,
        trial: Callable[[int], tuple],
        loop: Loop | None = None,
    ) -> Callable[..., Any]:
        """`function` in the best shape. `trial(steps)` gives its arguments for the start of this call."""

        def kernel(name: str) -> Callable[..., Any]:
            module = self._find(function, SHAPES[name], network, loop)
            options = {} if module is reference else {"shape": SHAPES[name]}
            return functools.partial(getattr(module, function), **options)

        (batch, steps, _), device = sequences.shape, sequences.device
        names, work = self._candidates(function, network, batch, loop), batch * shapes.work(network, loop)
        if device.type != _TIMED_DEVICE or not work or (steps < _FEWEST_STEPS and steps * work < _LEAST_WORK):
            return kernel(names[0])
        length = max(4, min(_MOST_STEPS, _MOST_WORK // work))
        sizes = (size.bit_length() for size in (network.units, network.values.numel(), batch))
        case = (function, self._cooperative, sequences.dtype, *sizes, *names)
        # There is no failure left to report, since finding a kernel checks it.
        winner = SHAPE.pick(device, names, lambda name: kernel(name)(*trial(length)), lambda _: None, case)
        return kernel(winner)
