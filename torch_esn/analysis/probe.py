"""What the diagnostics share: a private copy of a model's reservoir, and the signal that reaches it."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_esn import _checks
from torch_esn._component import placement
from torch_esn.data.arrays import Data
from torch_esn.data.batch import Plan
from torch_esn.data.reader import Reader
from torch_esn.data.transfer import ValueWatch, widest_dtype
from torch_esn.models import ESN, HybridESN, SequenceClassifier
from torch_esn.models.calibration import scale_by, summary
from torch_esn.readouts import Ridge
from torch_esn.reservoirs import NVAR, Bidirectional, Layer, Parallel, Reservoir, Stack
from torch_esn.reservoirs.training import TrainingRun

Module = TypeVar("Module", bound=nn.Module)

STEPS = 5000  # of the data that a diagnostic reads by default
_VALUES_PER_CHUNK = 2**22


def reservoir_of(model: Any) -> Layer:
    layer = model.reservoir if isinstance(model, ESN | SequenceClassifier) else model
    if not isinstance(layer, Layer):
        raise TypeError(f"model must be a layer, an ESN or a SequenceClassifier, got {type(model).__name__}")
    return layer


def reservoirs_of(model: Any) -> list[Reservoir]:
    """The reservoirs whose weights are all the recurrence that a model has."""

    def within(part: nn.Module) -> list[Reservoir]:
        if isinstance(part, Reservoir):
            return [part]
        if isinstance(part, Stack | Parallel):
            return [reservoir for inner in part.layers for reservoir in within(inner)]
        if isinstance(part, Bidirectional):
            return within(part.layer)
        if isinstance(part, Layer) and not isinstance(part, NVAR):
            raise TypeError(
                f"model must be made of Reservoir layers, got {type(part).__name__}, whose step is no single "
                "matrix: use contraction or lyapunov_exponent"
            )
        return []

    if reservoirs := within(reservoir_of(model)):
        return reservoirs
    raise TypeError(f"model must hold a Reservoir, got {type(reservoir_of(model)).__name__}")


def twin(module: Module, replacing: Mapping[nn.Module, nn.Module] | None = None) -> Module:
    """A copy without the readouts' statistics, which hold N × N numbers."""
    memo: dict[int, Any] = {id(old): new for old, new in (replacing or {}).items()}
    memo |= {
        id(part.statistics): part._own_statistics() for part in module.modules() if isinstance(part, Ridge)
    }
    return copy.deepcopy(module, memo)


def quiet_twin(module: Module, *, precise: bool = False) -> Module:
    """A copy with no noise or gradients; with `precise`, in float64, where tiny gaps between states show."""
    other = twin(module).eval().requires_grad_(False)
    if not precise:
        return other
    return (other if widest_dtype(placement(other)[0]) == torch.float64 else other.cpu()).double()


def stream(
    model: Any, input: Data, target: Data, lengths: Data, steps: int, least: int = 2
) -> tuple[Tensor, Tensor | None]:
    """The first `steps` rows of checked input and target, sequences end to end, in float64 on the CPU."""
    layer, wanted = reservoir_of(model), _checks.integer("steps", steps, least)
    if isinstance(model, ESN):
        if model.feeds_back and target is None:
            raise ValueError("target is needed: a model with feedback is driven by its true outputs")
        reader = model._reader(model._experience)
        batch = reader.inputs(input, lengths) if target is None else reader.pairs(input, target, lengths)
    elif target is not None:
        raise ValueError(f"target must be None for a {type(model).__name__}: only an ESN takes one")
    else:
        names = None if model is layer else model._experience.input_names
        reader = Reader(
            layer.input_size + layer.feedback_size, batch_first=layer.batch_first, input_names=names
        )
        batch = reader.inputs(input, lengths)
    plan, watch = Plan(torch.device("cpu"), torch.float64, wanted), ValueWatch()
    chunks = []
    for index, length in enumerate(batch.input.lengths.tolist()):
        if count := min(length, wanted):
            chunks.append(batch.chunk(plan, watch, slice(index, index + 1), 0, count, True))
            wanted -= count
    watch.read()
    if steps - wanted < least:
        raise ValueError(f"input must have at least {least} steps, got {steps - wanted}")
    targets = [chunk.target[0] for chunk in chunks if chunk.target is not None]
    return torch.cat([chunk.input[0] for chunk in chunks]), torch.cat(targets) if targets else None


def reaching(model: Any, input: Tensor, target: Tensor | None) -> Tensor:
    """What the reservoir is given for a stream: the standardised input, then the previous output."""
    layer = reservoir_of(model)
    if layer is model:
        return input
    if isinstance(model, HybridESN):
        raise TypeError(
            "model must not be a HybridESN: pass its .reservoir, and the input beside its estimates"
        )
    signal = torch.cat([input, target], 1) if target is not None and model.feeds_back else input
    standardizer = copy.deepcopy(model.standardizer).to("cpu", torch.float64)
    if standardizer.enabled and standardizer.calibration == "none":  # as a fit would
        scale_by(standardizer, summary(signal[None]), "fit")
    supplied, fed_back = standardizer(signal).tensor_split([layer.input_size], 1)
    delayed = torch.cat([torch.zeros_like(fed_back[:1]), fed_back[:-1]])
    return torch.cat([supplied, delayed[:, : layer.feedback_size]], 1)


def outputs(
    layer: Layer,
    signal: Tensor,
    state: Tensor | None = None,
    chunk: int | None = None,
    run: TrainingRun | None = None,
) -> Iterator[Tensor]:
    """The layer's outputs (starts, time, channels) on `signal` from each start in `state`, chunk by chunk."""
    signal, starts = signal.to(*placement(layer, signal)), 1 if state is None else len(state)
    steps = (
        (chunk or max(1, _VALUES_PER_CHUNK // (starts * layer.output_size))) if layer.causal else len(signal)
    )
    for piece in signal.split(steps):
        call = piece.expand(starts, -1, -1), state, None
        output, state = layer._nested(*call) if run is None else run.drive(layer, *call)
        yield output


def sampled_outputs(layer: Layer, signal: Tensor, units: int) -> Tensor:
    """Up to `units` of the layer's outputs from the zero state, (time, units), in float64 on the CPU."""
    picked = spread(units, layer.output_size)
    return torch.cat([chunk[0][:, picked].cpu() for chunk in outputs(layer, signal)]).double()


def spread(count: int, total: int) -> Tensor:
    """Up to `count` indices, evenly spread below `total`."""
    return torch.linspace(0, total - 1, min(count, total), dtype=torch.float64, device="cpu").round().long()


def require_causal(layer: Layer, diagnostic: str) -> None:
    if not layer.causal:
        raise ValueError(f"{diagnostic} needs a causal layer: of a Bidirectional one, pass its .layer")
