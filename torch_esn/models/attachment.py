"""Giving a reservoir its readout."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from torch_esn import readouts
from torch_esn._component import placement, saved_settings
from torch_esn.readouts import Readout
from torch_esn.reservoirs import Ensemble, Layer
from torch_esn.reservoirs.layer import side_by_side
from torch_esn.reservoirs.reservoir import reservoirs_in


def checked_reservoir(reservoir: Any) -> Layer:
    if not isinstance(reservoir, Layer):
        raise TypeError(
            "reservoir must be a torch_esn layer (put plain modules in a Stack, or subclass Cell), "
            f"got {type(reservoir).__name__}"
        )
    return reservoir


def build_readout(
    readout: Any,
    reservoir: Layer,
    layout: Sequence[int | None],
    out_features: int,
    alpha: Any,
    solver: str,
    products: str,
) -> Readout:
    """The readout that a model's `readout`, `alpha`, `solver` and `products` ask for.

    `layout` lists the blocks of the feature vector: None for the reservoir's output, or a width.
    """
    in_features = sum(reservoir.output_size if width is None else width for width in layout)
    device, dtype = placement(reservoir)
    if readout is None:
        backends = {part.backend for part in reservoirs_in(reservoir)}
        backend = backends.pop() if len(backends) == 1 else "auto"
        options: dict[str, Any] = {
            "alpha": alpha,
            "solver": solver,
            "backend": backend,
            "device": device,
            "dtype": dtype,
        }
        if products != "auto":  # An ensemble's checkpoint names its options, and format 1 has no such entry.
            options["products"] = products
        own = reservoir.output_size, reservoir._member_columns()
        if groups := side_by_side([own if width is None else (width, None) for width in layout]):
            return readouts.AveragedRidge(groups, in_features, out_features, **options)
        return readouts.Ridge(in_features, out_features, **options)
    if not (isinstance(alpha, str) and alpha == "auto" and (solver, products) == ("cholesky", "auto")):
        raise ValueError(
            "products, alpha and solver must be left unset with a readout of your own, "
            f"got {products!r}, {alpha!r} and {solver!r}"
        )
    if isinstance(readout, type) or not (isinstance(readout, nn.Module) or hasattr(readout, "fit")):
        if not callable(readout):
            raise TypeError(
                f"readout must be a module, an estimator or a function that makes one, got {readout!r}"
            )
        readout = readout(in_features, out_features)
    if not isinstance(readout, Readout):
        readout = readouts.Harvested(readout, in_features, out_features)
    if (readout.in_features, readout.out_features) != (in_features, out_features):
        raise ValueError(
            f"readout must map {in_features} features to {out_features} outputs, "
            f"got {readout.in_features} to {readout.out_features}"
        )
    return readout.to(device, dtype)


def use_readout_of_format_1(model: Any) -> None:
    """Files of that format have one `Ridge` over all the units of an `Ensemble` inside another layer."""
    own = model.readout
    if isinstance(own, readouts.AveragedRidge) and not isinstance(model.reservoir, Ensemble):
        placed: dict[str, Any] = {"device": own.weight.device, "dtype": own.weight.dtype}
        model.readout = readouts.Ridge(own.in_features, own.out_features, **own._options | placed)


def match_saved_readout(model: Any, state_dict: Mapping[str, Any], prefix: str) -> None:
    saved = state_dict.get(prefix + "readout._extra_state")
    if saved is not None and "solver" in saved_settings(saved, "the readout"):
        use_readout_of_format_1(model)
