"""Many small reservoirs as one."""

import itertools
from typing import Any

import torch
from scipy import sparse
from torch import Tensor
from typing_extensions import Self

from torch_esn import _checks
from torch_esn._component import may_fuse
from torch_esn._rollback import overwrite
from torch_esn._warning import warn
from torch_esn.reservoirs.carry import MatrixCarry
from torch_esn.reservoirs.layer import Members
from torch_esn.reservoirs.reservoir import Reservoir
from torch_esn.reservoirs.spectrum import scalable_radius

_SHARED = (
    "input_size",
    "feedback_size",
    "batch_first",
    "activation",
    "noise",
    "noise_position",
    "backend",
    "split_time",
    "trainable",
)


class Ensemble(Reservoir):
    """Independent reservoirs on one input, run as one block-diagonal reservoir.

    An `ESN` or `SequenceClassifier` fits a separate readout to each member and averages their outputs.
    That costs far less than one readout of all the units, and overfits less on little data. In a closed
    loop every member is fed the average. The same holds inside a `Stack`, `Parallel` or `Bidirectional`, as
    long as no later module mixes the members' units. Rescaling gives every member the new setting.

    Args:
        *members: Reservoirs, which are copied. They may differ in size, weights, scalings, leak and carry,
            but no carry may be trainable.

    Examples:
        >>> ensemble = Ensemble(*(Reservoir(1, 50, seed=seed) for seed in range(10)))
        >>> len(ESN(ensemble, 1).readout.members)
        10
    """

    unscaled: Tensor  # the members' input weights and biases before their scalings, side by side

    _fixed = (*Reservoir._fixed, "member_sizes")

    def __init__(self, *members: Reservoir) -> None:
        if not members or not all(isinstance(member, Reservoir) for member in members):
            raise TypeError(
                f"members must be one or more Reservoir layers, got {[type(m).__name__ for m in members]}"
            )
        if not all(map(may_fuse, members)):
            warn("an Ensemble takes only its members' weights: their hooks and overrides have no effect")
        first = members[0]
        for member in members:
            for name in _SHARED:
                if getattr(member, name) != getattr(first, name):
                    raise ValueError(
                        f"members must agree on {name}, "
                        f"got {getattr(first, name)!r} and {getattr(member, name)!r}"
                    )
        self.member_sizes = [member.hidden_size for member in members]
        super().__init__(
            hidden_size=sum(self.member_sizes),
            topology=lambda *_: sparse.block_diag([member.to_scipy() for member in members]),
            spectral_radius=None,
            bias_scaling=1.0,
            seed=first.seed,
            device=first.values.device,
            dtype=first.values.dtype,
            **{name: getattr(first, name) for name in _SHARED},
        )
        with torch.no_grad():
            networks = [member.network() for member in members]
            self.input_weight.copy_(torch.cat([network.input_weight for network in networks]))
            self.bias.copy_(torch.cat([network.bias for network in networks]))
            self.leak_rate.copy_(torch.cat([network.gain for network in networks]))
            self.decay.copy_(torch.cat([member.decay for member in members]))
        if any(member.carry is not None for member in members):
            self.carry = MatrixCarry(sparse.csr_array(sparse.block_diag(list(map(_carry, members))))).to(
                self.bias
            )
        unscaled = [
            member.unscaled if isinstance(member, Ensemble) else _weights(member) for member in members
        ]
        self.register_buffer("unscaled", torch.cat(unscaled).to(self.bias.detach()))

    def _member_columns(self) -> Members:
        return [list(range(units.start, units.stop)) for units in self._member_units()]

    def _member_units(self) -> list[slice]:
        return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(self.member_sizes)])]

    def _rescale(self, name: str, value: Any) -> None:
        """The members' own scalings are folded into the weights. Take them out, so that the new one holds."""
        if name == "spectral_radius" and value is not None and not self._unit_radius:
            _checks.not_negative(name, value)
            self._give_unit_radii()
        super()._rescale(name, value)
        inputs = self.input_size
        columns = {
            "input_scaling": slice(inputs),
            "feedback_scaling": slice(inputs, -1),
            "bias_scaling": slice(-1, None),
        }
        if value is not None and name in columns:
            self._unfold(name, columns[name])

    def _give_unit_radii(self) -> None:
        matrix = self._unscaled_matrix()
        for units in self._member_units():
            entries = slice(matrix.indptr[units.start], matrix.indptr[units.stop])
            matrix.data[entries] /= scalable_radius(matrix[units, units])
        overwrite(self.values, torch.from_numpy(matrix.data))
        self._unit_radius = "weight" not in self.trainable

    def _unfold(self, name: str, columns: slice) -> None:
        """Bring each member's weights in some columns to their unscaled size. They may have been trained."""
        if not self.unscaled.any():
            return warn(f"this Ensemble was saved without its members' scalings, so {name} multiplies them")
        weights = _weights(self)
        for units in self._member_units():
            present, unscaled = weights[units, columns], self.unscaled[units, columns]
            size = present.norm(dim=0)
            weights[units, columns] = torch.where(size > 0, present * (unscaled.norm(dim=0) / size), unscaled)
        overwrite(self.input_weight, weights[:, :-1])
        overwrite(self.bias, weights[:, -1])

    def _with_network(self, network: Any) -> Self:
        other = super()._with_network(network)
        other.unscaled = _weights(other)
        return other

    def _prepare_load(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        if settings.get("format") == 1 and "bias" in tensors:
            tensors["unscaled"] = tensors["bias"].new_zeros(self.unscaled.shape)
        super()._prepare_load(settings, tensors)

    def _config(self) -> dict[str, Any]:
        return super()._config() | {"member_sizes": self.member_sizes}

    @classmethod
    def _from_config(cls, config: dict[str, Any]) -> Self:
        shared = {name: value for name, value in config.items() if name not in ("member_sizes", "carry")}
        ensemble = cls(*(Reservoir(**shared | {"hidden_size": size}) for size in config["member_sizes"]))
        ensemble.carry = config.get("carry")
        return ensemble


def _carry(member: Reservoir) -> sparse.sparray:
    if member.carry is None:
        return sparse.eye_array(member.hidden_size)
    if list(member.carry.parameters()):
        raise ValueError("members must not have a trainable carry, got one that has: use Parallel instead")
    return member.carry.to_scipy()


def _weights(reservoir: Reservoir) -> Tensor:
    return torch.cat([reservoir.input_weight, reservoir.bias[:, None]], 1).detach()
