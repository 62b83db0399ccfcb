"""The other libraries' ways to do each kind of work."""

import importlib
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.speed.contenders import Contender, TorchContender, TorchRNN, powers
from benchmarks.speed.work import ALPHA, FORGETTING, LEAK, RADIUS, WASHOUT, Work


class Resdag(TorchContender):
    @staticmethod
    def configurations(work: Work) -> list[dict[str, Any]]:
        return [{"sparse": True}, {"sparse": False}] if work.units <= 2000 else [{"sparse": True}]

    def settings(self) -> dict[str, Any]:
        topology = ("random", {"density": self.work.fill})
        return {"spectral_radius": RADIUS, "leak_rate": LEAK, "topology": topology, "seed": 0, **self.options}

    def build(self) -> Any:
        import resdag

        return resdag.ESNLayer(self.work.units, 1, device=self.device, **self.settings())

    def orbit(self, layer: Any) -> Iterator[np.ndarray]:
        from torch_esn.reservoirs.weights import as_sparse

        return powers(as_sparse("weight", layer.weight_hh))

    def layer(self) -> Callable[[Any], Any]:
        layer = self.build()
        return lambda input: (layer.reset_state(), layer(input))[1]

    def fitter(self, input: np.ndarray, target: np.ndarray) -> Callable[[], Any]:
        import resdag

        options = {"readout": "cholesky", "readout_alpha": ALPHA, "input_to_readout": False}
        model = resdag.classic_esn(self.work.units, 1, 1, **options, **self.settings()).to(self.device)
        u, y = self.tensor(input[None]), self.tensor(target[None])
        trainer: Any = resdag.ESNTrainer(model)
        return lambda: trainer.fit(u[:, :WASHOUT], u[:, WASHOUT:], y[:, WASHOUT:]) or model

    def predict(self, model: Any, input: np.ndarray) -> Any:
        return model(self.tensor(input[None]))[0].detach().cpu()

    def generate(self, model: Any, history: np.ndarray, steps: int) -> Any:
        return model.forecast(self.tensor(history[None]), horizon=steps)[0].cpu()


class ReservoirPy(Contender):
    package = "reservoirpy.nodes"

    @staticmethod
    def configurations(work: Work) -> list[dict[str, Any]]:
        extras: list[dict[str, Any]] = [{}]
        if work.batch > 1:
            extras = [{"workers": 1}, {"workers": os.cpu_count()}]
        if work.kind in ("fit", "whole"):
            extras = [{"solver": "normal"}, {"solver": "cholesky"}]
        return [{"dtype": dtype, **extra} for dtype in ("float64", "float32") for extra in extras]

    @property
    def nodes(self) -> Any:
        return importlib.import_module(self.package)

    def build(self) -> Any:
        units, dtype = self.work.units, np.dtype(self.options["dtype"]).type
        reservoir = self.nodes.Reservoir(
            units,
            lr=LEAK,
            sr=RADIUS,
            rc_connectivity=self.work.fill,
            input_connectivity=1.0,
            seed=0,
            dtype=dtype,
        )
        reservoir.initialize(np.zeros((1, 1), dtype))
        return reservoir

    def orbit(self, reservoir: Any) -> Iterator[np.ndarray]:
        return powers(reservoir.W)

    def run(self) -> Callable[[], Any]:
        reservoir, input = self.build(), self.work.inputs().astype(self.options["dtype"])
        if len(input) == 1:
            return lambda: np.asarray(reservoir.run(input[0]))
        return lambda: np.asarray(reservoir.run(input, workers=self.options.get("workers", 1)))

    def step(self) -> Callable[[], Any]:
        reservoir, rows = self.build(), list(self.work.inputs()[0].astype(self.options["dtype"]))

        def stream() -> Any:
            for row in rows:
                state = reservoir.step(row)
            return np.asarray(state)

        return stream

    def fitter(self, input: np.ndarray, target: np.ndarray) -> Callable[[], Any]:
        model = self.build() >> self.nodes.Ridge(ridge=ALPHA, solver=self.options.get("solver", "cholesky"))

        def fit() -> Any:
            np.asarray(model.fit(input, target, warmup=WASHOUT).nodes[-1].Wout)
            return model

        return fit

    def predict(self, model: Any, input: np.ndarray) -> Any:
        return model.run(input)

    def generate(self, model: Any, history: np.ndarray, steps: int) -> Any:
        outputs = [model.run(history)[-1]]
        for _ in range(steps - 1):
            outputs.append(model.step(outputs[-1]))
        return np.array(outputs)

    def stepper(self, model: Any, input: np.ndarray) -> tuple[Callable[[Any], Any], list]:
        return model.step, list(input.astype(self.options["dtype"]))

    def rls(self, input: np.ndarray, target: np.ndarray) -> Callable[[], Any]:
        reservoir = self.build()

        def learn() -> Any:
            model = reservoir >> self.nodes.RLS(alpha=ALPHA, forgetting=FORGETTING)
            np.asarray(model.partial_fit(input, target))
            return model

        return learn


class ReservoirPyJax(ReservoirPy):
    package = "reservoirpy.jax.nodes"
    warm_up_below = math.inf  # the first call compiles

    @staticmethod
    def configurations(work: Work) -> list[dict[str, Any]]:
        return [{"dtype": "float64"}, {"dtype": "float32"}] if work.kind not in ("build", "whole") else []

    def build(self) -> Any:
        import jax

        jax.config.update("jax_enable_x64", self.options["dtype"] == "float64")
        return super().build()


class Rclib(Contender):
    def __init__(self, work: Work, device: str, **options: Any) -> None:
        import threadpoolctl

        super().__init__(work, device, **options)
        importlib.import_module("rclib")  # Only the threads of a loaded library can be limited.
        threadpoolctl.threadpool_limits(options["threads"])

    @staticmethod
    def configurations(work: Work) -> list[dict[str, Any]]:
        solvers = {"fit": ["cholesky", "conjugate_gradient"], "rls": ["rank1_update", "rank_k_update"]}
        solvers["whole"] = solvers["fit"]
        extras = [{"solver": solver} for solver in solvers.get(work.kind, [])] or [{}]
        return [{"threads": threads, **extra} for threads in (os.cpu_count(), 1) for extra in extras]

    def build(self, readout: Any = None) -> Any:
        import rclib

        model, units, solver = rclib.ESN(), self.work.units, self.options.get("solver", "cholesky")
        model.add_reservoir(
            rclib.reservoirs.RandomSparse(units, RADIUS, self.work.fill, LEAK, include_bias=True)
        )
        model.set_readout(readout or rclib.readouts.Ridge(ALPHA, include_bias=True, solver=solver))
        return model

    def orbit(self, _: Any) -> Iterator[np.ndarray]:
        # It hides its matrix. The same seed at radius 1, with no leak and a tiny kick, runs linearly.
        import rclib

        model = rclib.ESN()
        model.add_reservoir(rclib.reservoirs.RandomSparse(self.work.units, 1.0, self.work.fill))
        reservoir = model.get_reservoir(0)
        reservoir.advance(np.full((1, 1), 1e-150))
        while True:
            yield 1e150 * reservoir.advance(np.zeros((1, 1)))

    def run(self) -> Callable[[], Any]:
        import rclib

        # It gives states only through a readout, so it gets the cheapest: one output.
        model, inputs = self.build(rclib.readouts.Lms(1e-3, include_bias=False)), self.work.inputs()
        model.partial_fit(inputs[0, :1], inputs[0, :1])
        return lambda: [model.predict(input) for input in inputs]

    def step(self) -> Callable[[], Any]:
        reservoir, rows = self.build().get_reservoir(0), list(self.work.inputs()[0, :, None])

        def stream() -> Any:
            for row in rows:
                state = reservoir.advance(row)
            return state

        return stream

    def fitter(self, input: np.ndarray, target: np.ndarray) -> Callable[[], Any]:
        model = self.build()
        return lambda: model.fit(input, target, WASHOUT) or model

    def predict(self, model: Any, input: np.ndarray) -> Any:
        return model.predict(input)

    def generate(self, model: Any, history: np.ndarray, steps: int) -> Any:
        model.reset_reservoirs()
        return model.predict_generative(history, steps)

    def stepper(self, model: Any, input: np.ndarray) -> tuple[Callable[[Any], Any], list]:
        return model.predict_online, list(input[:, None])

    def rls(self, input: np.ndarray, target: np.ndarray) -> Callable[[], Any]:
        import rclib

        model = self.build(
            rclib.readouts.Rls(FORGETTING, ALPHA, include_bias=True, solver=self.options["solver"])
        )
        return lambda: model.fit(input, target) or model


PEERS: dict[str, type[Contender]] = {
    "rclib": Rclib,
    "reservoirpy": ReservoirPy,
    "reservoirpy, JAX": ReservoirPyJax,
    "resdag": Resdag,
    "nn.RNN": TorchRNN,
}
