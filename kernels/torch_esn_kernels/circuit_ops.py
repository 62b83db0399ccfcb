"""The run of a circuit that models call: it checks its operands and picks a back end. It has no gradient."""

import torch
from torch import Tensor

from torch_esn_kernels import backends, circuits, compat
from torch_esn_kernels.circuits import Circuit, Lesson
from torch_esn_kernels.operands import ACTIVATIONS, check_operands


def can_serve(device: torch.device) -> bool:
    """Whether the device has float64, and nothing traces the call or must see its ops."""
    return device.type in ("cpu", "cuda") and not compat.is_watched()


@torch.no_grad()
def run_circuit(
    circuit: Circuit, input: Tensor, values: Tensor, lesson: Lesson | None = None, backend: str = "auto"
) -> tuple[Tensor, ...]:
    """See `circuits.run_circuit`."""
    _check(circuit, input, values, lesson)
    kernel = backends.select_unrouted(backend, circuits, "run_circuit", input.device, input.dtype)
    return kernel(circuit, input, values, lesson)


def _check(circuit: Circuit, input: Tensor, values: Tensor, lesson: Lesson | None) -> None:
    if input.dim() != 3 or not circuit.stages or not circuit.taps:
        raise ValueError(
            "a circuit needs input of shape (batch, time, channels), a stage and a tap, got shape "
            f"{tuple(input.shape)}, {len(circuit.stages)} stages and {len(circuit.taps)} taps"
        )
    if circuit.activation not in ACTIVATIONS:
        raise ValueError(f"output_activation must be one of {list(ACTIVATIONS)}, got {circuit.activation!r}")
    (batch, steps, channels), outputs, places = input.shape, circuit.bias.numel(), circuit.places()
    width = places[-1].stop
    for stage, source, place in zip(circuit.stages, circuit.sources, places, strict=True):
        check_operands(
            stage,
            wiring=(circuit.wiring, (channels, outputs)),
            input=(input, input.shape),
            circuit_values=(values, (batch, width)),
        )
        if not 0 <= source <= place.start - stage.channels:
            raise ValueError(
                f"a stage must read the {place.start} values before it, got {stage.channels} from {source}"
            )
    for tap in circuit.taps:
        if tap.step != 1 or not 0 <= tap.start <= tap.stop <= width:
            raise ValueError(f"taps must be stretches of the {width} values, got {tap}")
    features = sum(map(len, circuit.taps)) * (2 if circuit.squares else 1)
    expected = {"weight": (circuit.weight, (outputs, features)), "bias": (circuit.bias, (outputs,))}
    if lesson is not None:
        if batch != 1:
            raise ValueError(f"a circuit learns from one sequence, got {batch}")
        shapes = (steps, outputs), (steps, 3), (features, features), (features,)
        expected |= zip(Lesson._fields, zip(lesson, shapes, strict=True), strict=True)
    for name, (tensor, shape) in expected.items():
        if (tensor.shape, tensor.dtype, tensor.device) != (shape, torch.float64, input.device):
            raise ValueError(
                f"{name} must be float64 of shape {shape} on {input.device}, got {tensor.dtype} of shape "
                f"{tuple(tensor.shape)} on {tensor.device}"
            )
