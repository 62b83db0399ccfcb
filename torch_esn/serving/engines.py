"""The ways in which a stream takes a step: in C++, in C++ up to the readout, or by calling the model."""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_esn._component import may_fuse, placement
from torch_esn.models.esn import ESN
from torch_esn.models.model import Model
from torch_esn.readouts.linear import LinearReadout, OfflineReadout
from torch_esn.reservoirs.reservoir import reservoirs_in
from torch_esn.reservoirs.training import Noise, evaluating
from torch_esn.serving.translation import ExportError, program_of
from torch_esn_kernels import backends, compat, compute_dtype
from torch_esn_kernels.cpu.program import Outcome, prepare


def engine_for(model: Model, state: Tensor) -> "Engine":
    """The quickest engine that computes what a call of the model would."""
    device, dtype = placement(model)
    wishes = {part.backend for part in reservoirs_in(model)}
    native = device.type == "cpu" and dtype == compute_dtype(dtype) and wishes <= {"auto", "cpu"}
    with torch.inference_mode(False), torch.no_grad():  # A later step may be in neither mode.
        if native and isinstance(model, ESN) and backends.select_step("auto"):
            readout = model.readout
            # Weights that change at every step are better left where they are.
            settled = (
                isinstance(readout, OfflineReadout) and type(readout).linear_map is LinearReadout.linear_map
            )
            with suppress(ExportError):
                return (Fused if settled and may_fuse(readout) else FusedFeatures)(model, state)
        return Calling(model, state)


class Engine(ABC):
    """Steps in place: the stream fills `input` and `limits`, calls `advance`, and reads `output`."""

    fused = True

    def __init__(self, model: Model, state: Tensor) -> None:
        self.model: Any = model
        self.device, self.dtype = placement(model)
        self.state = state.to(self.device, self.dtype, copy=True).contiguous()
        self.input, self.limits = np.zeros((len(state), model.input_size)), np.zeros((2, model.input_size))
        self.output = np.zeros((len(state), model.output_size), "f8" if self.dtype == torch.float64 else "f4")

    @abstractmethod
    def advance(self) -> int:
        """Take a step if that can be done, and give the `Outcome`."""

    def features(self) -> Tensor:
        """What the readout saw in the latest step."""
        raise RuntimeError("the readout was replaced after the latest step: take another before learning")

    def feed_back(self, output: Tensor) -> None:
        """Have the state go on from `output`, in place of the latest step's own."""
        inputs = self.model.input_size
        self.state[:, -output.shape[1] :] = self.model.standardizer(pad(output, (inputs, 0)))[:, inputs:]

    def as_tensor(self, output: np.ndarray) -> Tensor:
        return torch.from_numpy(output)


class Fused(Engine):
    """The whole step is one program."""

    def __init__(self, model: ESN, state: Tensor) -> None:
        super().__init__(model, state)
        self._program = _watched_program(self, torch.from_numpy(self.output), with_readout=True)
        vars(self)["advance"] = self._program  # which spares a step the call below

    def advance(self) -> int:
        return self._program()


class FusedFeatures(Engine):
    """A program gives the features, and the readout is called on them."""

    def __init__(self, model: ESN, state: Tensor) -> None:
        super().__init__(model, state)
        self._features = self.state.new_zeros(len(state), model.readout.in_features)
        self._program = _watched_program(self, self._features, with_readout=False)

    def advance(self) -> int:
        before = self.state.clone()
        if outcome := self._program():
            return outcome
        outcome = Outcome.DIVERGED
        try:
            with evaluating(self.model.readout):
                output = self.model._emit(self._features.clone())
            self.output[:] = output.numpy()
            if np.isfinite(self.output).all():
                if self.model.feeds_back:
                    self.feed_back(output)
                outcome = Outcome.DONE
        finally:
            if outcome:
                self.state.copy_(before)
        return outcome

    def features(self) -> Tensor:
        return self._features.clone()


class Calling(Engine):
    """Each step is a call of the model, with whatever hooks and code of the user's that involves."""

    fused = False

    def advance(self) -> int:
        model = self.model
        if placement(model) != (self.device, self.dtype):
            return Outcome.OUTDATED
        if not ((self.limits[0] <= self.input) & (self.input <= self.limits[1])).all():
            return Outcome.STRAYED
        row = model.standardizer.received(torch.tensor(self.input, device="cpu")).to(self.device)[:, None]
        with evaluating(model):
            # A call would refuse a signal in float64, which is how a large offset keeps its digits.
            if row.dtype != self.dtype and _call_is_run(model):
                output, state = model.run(row, self.state, None)
            else:
                output, state = model._nested(row.to(self.dtype), self.state, None)
        if not (output.isfinite().all() & state.isfinite().all()):
            return Outcome.DIVERGED
        self.output[:] = output[:, 0].cpu().double().numpy()
        self._latest, self.state = (row, self.state), state
        return Outcome.DONE

    def features(self) -> Tensor:
        row, state = self._latest
        known = pad(row, (0, self.model.output_size * self.model.feeds_back))
        with evaluating(self.model):
            return self.model._harvest(known, state, None)[0][:, 0]

    def feed_back(self, output: Tensor) -> None:
        row, state = self._latest
        known = torch.cat([row, self.model.standardizer.received(output).to(self.device)[:, None]], 2)
        with evaluating(self.model):
            self.state = self.model._run_taught(known, state, None)[1]

    def as_tensor(self, output: np.ndarray) -> Tensor:
        return torch.from_numpy(output).to(self.device, self.dtype)


def _call_is_run(model: Model) -> bool:
    """Whether a call of the model does no more than check its arguments and `run`."""
    return getattr(model.forward, "__func__", None) is Model.forward and not compat.may_have_hooks(model)


def _watched_program(engine: Engine, results: Tensor, with_readout: bool) -> Any:
    """A native step, which refuses to run once anything that it was made from has changed."""
    model: ESN = engine.model
    program = program_of(model, with_readout=with_readout)
    layers = [module for module in model.reservoir.modules() if not isinstance(module, Noise)]
    modules: list[nn.Module] = [model, model.standardizer, *layers, *[model.readout] * with_readout]
    used = (module for module in modules if module is not model.standardizer or module.enabled)
    tensors = [tensor for module in used for tensor in (*module.parameters(False), *module.buffers(False))]
    dictionaries = compat.hook_registries(modules)
    for module in modules:
        dictionaries += [vars(module), module._parameters, module._buffers, module._modules]
    arrays = torch.from_numpy(engine.input), torch.from_numpy(engine.limits)
    return prepare(program, *arrays, engine.state, results, dictionaries, tensors)
