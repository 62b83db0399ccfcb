"""How we, and plain torch, do each kind of work. Libraries are imported only in their own process."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.speed.work import ALPHA, FAN_IN, FORGETTING, LEAK, RADIUS, WASHOUT, Work


class Contender:
    """One configuration of a library. A kind of work that it lacks a method for is skipped.

    `build` makes a reservoir, and `orbit` shows its radius. `run`, `step`, `gradient` and `rls` set up and
    return the call to time. `fitter` returns a call that fits and gives the model, for `predict` and
    `generate`. `stepper` gives such a model's call for one step, and the rows in the form that it takes.
    """

    warm_up_below = 0.7  # Seconds. A first call that is quicker than this is not counted.

    def __init__(self, work: Work, device: str, **options: Any) -> None:
        self.work, self.device, self.options = work, device, options

    @staticmethod
    def configurations(work: Work) -> list[dict[str, Any]]:
        return [{}]

    def wait(self) -> None:
        """Wait for work that was only queued."""

    def release(self) -> None:
        """Give back memory that is kept for reuse."""


class TorchContender(Contender):
    def __init__(self, work: Work, device: str, **options: Any) -> None:
        import torch

        super().__init__(work, device, **options)
        self.dtype = getattr(torch, options.get("dtype", "float32"))

    def tensor(self, array: np.ndarray) -> Any:
        import torch

        return torch.tensor(array, dtype=self.dtype, device=self.device)

    def wait(self) -> None:
        import torch

        if self.device != "cpu":
            torch.accelerator.synchronize()

    def layer(self) -> Callable[[Any], Any]:
        raise NotImplementedError

    def run(self) -> Callable[[], Any]:
        import torch

        layer, input = self.layer(), self.tensor(self.work.inputs())
        return torch.no_grad()(lambda: layer(input))


class Differentiable(TorchContender):
    warm_up_below = 4.0  # the first backward pass imports much of torch

    def gradient(self) -> Callable[[], Any]:
        import torch

        layer, input = self.layer(), self.tensor(self.work.inputs()).requires_grad_()
        upstream = torch.randn(*input.shape[:2], self.work.units).to(input)
        return lambda: torch.autograd.grad(layer(input), input, upstream)


class Ours(Differentiable):
    def release(self) -> None:
        from torch_esn_kernels.cpu import memory

        memory.release()

    def build(self) -> Any:
        from torch_esn import Reservoir

        split = self.options.get("split_time", True)
        options: dict[str, Any] = {"fan_in": FAN_IN, "density": self.work.density, "split_time": split}
        options |= {"spectral_radius": RADIUS, "leak_rate": LEAK}
        return Reservoir(1, self.work.units, seed=0, device=self.device, dtype=self.dtype, **options)

    def orbit(self, reservoir: Any) -> Iterator[np.ndarray]:
        return powers(reservoir.to_scipy())

    def layer(self) -> Callable[[Any], Any]:
        reservoir = self.build()
        return lambda input: reservoir(input)[0]

    def step(self) -> Callable[[], Any]:
        reservoir, rows = self.build(), self.tensor(self.work.inputs())[0].split(1)

        def stream() -> Any:
            state = None
            for row in rows:
                _, state = reservoir(row, state)
            return state

        return stream

    def fitter(self, input: np.ndarray, target: np.ndarray) -> Callable[[], Any]:
        from torch_esn import ESN

        reservoir, alpha = self.build(), self.options.get("alpha", ALPHA)
        return lambda: ESN(reservoir, 1, alpha=alpha, include_input=False).fit(input, target, washout=WASHOUT)

    def predict(self, model: Any, input: np.ndarray) -> Any:
        return model.predict(input).cpu()

    def generate(self, model: Any, history: np.ndarray, steps: int) -> Any:
        return model.forecast(history, steps).cpu()

    def stepper(self, model: Any, input: np.ndarray) -> tuple[Callable[[Any], Any], list]:
        return model.stream(), list(self.tensor(input) if self.options.get("rows") == "tensor" else input)

    def rls(self, input: np.ndarray, target: np.ndarray) -> Callable[[], Any]:
        from torch_esn import ESN, RLS

        reservoir, readout = self.build(), lambda *sizes: RLS(*sizes, alpha=ALPHA, forgetting=FORGETTING)

        def learn() -> Any:
            model = ESN(reservoir, 1, include_input=False, readout=readout)
            model.adapt(input, target)
            return model

        return learn


class TorchRNN(Differentiable):
    """Dense and with no leak, which it lacks; cuDNN on a GPU."""

    warm_up_below = 2.0

    @staticmethod
    def configurations(work: Work) -> list[dict[str, Any]]:
        return [{}] if work.units <= 2000 else []

    def layer(self) -> Callable[[Any], Any]:
        from torch import nn

        rnn = nn.RNN(1, self.work.units, batch_first=True, device=self.device).requires_grad_(False)
        return lambda input: rnn(input)[0]


class SparseLoop(TorchContender):
    """What one would write by hand with `torch.sparse`."""

    def layer(self) -> Callable[[Any], Any]:
        import torch

        net = Ours(self.work, self.device).build().network()
        weight = torch.sparse_csr_tensor(net.row_starts, net.columns, net.values, (net.units, net.units))

        def loop(input: Any) -> Any:
            states = [input.new_zeros(net.units, len(input))]
            for drive in net.input_weight @ input.permute(1, 2, 0) + net.bias[:, None]:
                states.append(torch.lerp(states[-1], torch.addmm(drive, weight, states[-1]).tanh_(), LEAK))
            return torch.stack(states[1:]).permute(2, 0, 1)

        return loop


class BareSyrk(Contender):
    """The floor under any fit by the normal equations in float64: the rank-k update alone."""

    def bare(self) -> Callable[[], Any]:
        from scipy.linalg.blas import dsyrk

        block = np.random.default_rng(0).random((4096, self.work.units)).T
        gram, rows = np.zeros((self.work.units,) * 2, order="F"), self.work.steps - WASHOUT
        return lambda: [
            dsyrk(1.0, block[:, : rows - start], 1.0, gram, overwrite_c=True)
            for start in range(0, rows, 4096)
        ]


class BareFill(TorchContender):
    """The floor under any run: writing its float32 result once, to huge pages that are already mapped."""

    def run(self) -> Callable[[], Any]:
        import torch

        shape = self.work.batch, self.work.steps, self.work.units
        result = torch.from_numpy(np.empty(shape, np.float32)).to(self.device)
        return lambda: result.fill_(1)


def powers(matrix: Any) -> Iterator[np.ndarray]:
    """A vector, multiplied by matrix / RADIUS again and again."""
    vector = np.random.default_rng(0).standard_normal(matrix.shape[0])
    while True:
        vector = matrix @ vector / RADIUS
        yield vector


Entries = dict[str, tuple[type[Contender], list[dict[str, Any]]]]  # by name: the class and its configurations
