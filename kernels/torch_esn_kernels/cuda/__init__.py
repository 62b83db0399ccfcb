"""The CUDA back end: `recurrence` and `generate` in one launch, in the shapes that it `takes`."""

import torch
from torch import Tensor

from torch_esn_kernels import shapes
from torch_esn_kernels.cuda import library
from torch_esn_kernels.operands import Loop, Network, activation_number
from torch_esn_kernels.shapes import SINGLE, SPREAD, SPREAD_WIDE, Shape
from torch_esn_kernels.tape import Tape, recurrence_from, scratch_for

__all__ = ["SHAPES_OF", "advance", "generate", "loops_on_device", "recurrence", "takes", "unavailable"]

# The shapes in which each function runs.
SHAPES_OF = {"recurrence": (SINGLE, SPREAD, SPREAD_WIDE), "generate": (SINGLE,)}

_WARP, _MAX_WARPS = 32, 16


def unavailable(device: torch.device) -> str | None:
    """Why this back end cannot serve `device`, or None if it can."""
    if device.type != "cuda" or torch.version.hip:
        return "it needs tensors on an NVIDIA GPU"
    loaded = library.load()
    return loaded if isinstance(loaded, str) else None


def takes(function: str, shape: Shape | None, network: Network, loop: Loop | None = None) -> bool:
    """Whether `function` runs in `shape`. A single block needs room for its vectors in shared memory."""
    if shape is None or shape not in SHAPES_OF.get(function, ()):
        return False
    vectors = 2 * network.units + network.channels + (0 if loop is None else loop.bias.numel())
    return shape.spread or vectors * network.values.element_size() <= library.shared_bytes(
        network.values.device
    )


def loops_on_device(shape: Shape) -> bool:
    """Whether one launch runs all the steps, as it does in every shape."""
    return True


def advance(
    network: Network,
    tape: Tape,
    state: Tensor,
    lengths: Tensor | None = None,
    starts: Tensor | None = None,
    shape: Shape = SINGLE,
) -> Tensor:
    """See `tape.recurrence_from`."""
    scratch = scratch_for(state, shape.lanes) if shape.spread else None
    return _run(
        network, shape, {}, **tape._asdict(), state=state, lengths=lengths, starts=starts, scratch=scratch
    )


recurrence = recurrence_from(advance)


def generate(
    network: Network, loop: Loop, input: Tensor, state: Tensor, output: Tensor, shape: Shape = SINGLE
) -> tuple[Tensor, Tensor]:
    """See `reference.generate`."""
    if shape != SINGLE:
        raise ValueError(f"shape must be 'single' in a closed loop, got {shape.name!r}")
    generated = output.new_empty(*input.shape[:2], output.shape[1])
    final = _run(
        network,
        shape,
        {"is_closed": 1, "outputs": output.shape[1], "output_activation": activation_number(loop.activation)},
        input=input,
        state=state,
        wiring=loop.wiring,
        weight=loop.weight,
        square_weight=loop.square_weight,
        output_bias=loop.bias,
        output=output,
        generated=generated,
    )
    return generated, final


def _run(
    network: Network,
    shape: Shape,
    numbers: dict[str, int],
    input: Tensor,
    state: Tensor,
    **arrays: Tensor | None,
) -> Tensor:
    """Run a kernel on a network and the further fields of problem.h; give the final state."""
    batch, units = state.shape
    weights = network._replace(input_weight=network.input_weight.T)._asdict()
    sizes = {
        **dict(zip(("sequences", "steps", "channels"), input.shape, strict=True)),
        **_geometry(network, shape, batch),
        "batch": batch,
        "units": units,
        "entries": network.values.numel(),
        "activation": activation_number(weights.pop("activation")),
        "carries": network.carries,
        "is_double": state.dtype == torch.float64,
    }
    packed = (-(-network.height // _WARP), sizes["depth"], _WARP)
    room = {
        "packed_columns": network.columns.new_empty(packed),
        "packed_values": network.values.new_empty(packed),
        "counts": network.columns.new_empty(network.height),
        "long_rows": network.columns.new_zeros(1 + units),
    }
    final = state.clone(memory_format=torch.contiguous_format)
    operands = weights | arrays | room | {"input": input, "state": state, "final": final}
    library.run(state.device, sizes | numbers, operands)
    return final


def _geometry(network: Network, shape: Shape, batch: int) -> dict[str, int]:
    # One block to a multiprocessor is sure to fit, as a cooperative launch demands.
    blocks = shapes.multiprocessors(network.values.device) if shape.spread else batch
    rows = network.units * (-(-batch // shape.lanes) if shape.spread else 1)
    depth = max(1, shapes.packed_depth(network))
    if shape.spread and 2 * rows < blocks * _MAX_WARPS * _WARP:
        depth = min(depth, _WARP)  # a thread to a row would leave most threads idle, so warps take the rest
    warps = min(_MAX_WARPS, rows // _WARP + 1)
    return {"is_spread": shape.spread, "lanes": shape.lanes, "blocks": blocks, "warps": warps, "depth": depth}
