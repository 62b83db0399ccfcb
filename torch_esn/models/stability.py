"""Ways to steady a closed loop, beyond ridge and noise (Lukoševičius 2012, §5.2.1)."""

from dataclasses import replace

import torch

from torch_esn import _checks
from torch_esn._component import placement
from torch_esn.data.arrays import Data
from torch_esn.data.sequences import Sequences
from torch_esn.models import held_out, plausibility
from torch_esn.models.esn import ESN
from torch_esn.readouts import GramAccumulator
from torch_esn.reservoirs import Reservoir


def refit_on_own_output(
    model: ESN,
    input: Data,
    target: Data,
    *,
    blend: float = 1.0,
    rounds: int = 1,
    washout: Data = 0,
    lengths: Data = None,
) -> ESN:
    """Refit a fitted model with its own one-step predictions as the signal that loops back.

    It then learns to recover from the errors that it really makes. The signal is the teacher of a model
    with feedback, and otherwise the input, of which `target` must be the next step.

    Args:
        model: It is changed in place, and returned.
        input: As for `fit`; None for a generator.
        target: As for `fit`.
        blend: The share of the prediction in the signal; the rest is the truth.
        rounds: Refits, each on the predictions of the one before.
        washout: As for `fit`. Those steps keep the true signal, since the predictions there are poor.
        lengths: As for `fit`.
    """
    model._require_fitted()
    plausibility.check_loop(model._experience, model._looped_channels(None))
    blend = _checks.number("blend", blend, 0, 1, above=True)
    seen = model._experience
    batch = model._reader(seen).pairs(input, target, lengths, washout=washout).require_rows()
    assert batch.target is not None
    device, dtype = placement(model)
    name, truth, lag = ("teacher", batch.target, 0) if model.feeds_back else ("input", batch.input, 1)
    given = {"input": input, name: truth.unwrap()}
    for _ in range(_checks.integer("rounds", rounds)):
        predicted = Sequences.of(name, model.predict(**given, lengths=lengths), batch_first=model.batch_first)
        signal = Sequences.of(name, truth.unwrap(), batch_first=model.batch_first).blank(
            model.output_size, dtype, device
        )
        for index, (first, length) in enumerate(
            zip(batch.washout.tolist(), truth.lengths.tolist(), strict=True)
        ):
            one = slice(index, index + 1)
            mixed = truth.read(one, 0, length, dtype).to(device, copy=True)
            mixed[:, first + lag :].lerp_(
                predicted.read(one, 0, length, dtype)[:, first : length - lag], blend
            )
            signal.write(one, 0, mixed)
        given[name] = signal.unwrap()
        model.fit(**given, target=batch.target.unwrap(), washout=washout, lengths=lengths)
        model._experience = replace(model._experience, input_names=seen.input_names, leads=seen.leads)
    return model


@torch.no_grad()
def relearn_weights(
    model: ESN, input: Data, target: Data, *, alpha: float, washout: Data = 0, lengths: Data = None
) -> Reservoir:
    """A reservoir with smaller recurrent weights that goes through nearly the same states on this data.

    Each unit's incoming weights are learned again, on their fixed pattern, by ridge regression onto the
    sum that the unit received (Reinhart and Steil 2011). Build a new `ESN` on the result and fit it.

    Args:
        model: An ESN on a single `Reservoir`. It need not be fitted.
        input: As for `fit`; None for a generator.
        target: As for `fit`.
        alpha: The ridge penalty on the recurrent weights.
        washout: As for `fit`.
        lengths: As for `fit`.
    """
    reservoir, alpha = model.reservoir, _checks.number("alpha", alpha, 0, above=True)
    if not isinstance(reservoir, Reservoir):
        raise TypeError(f"the model's reservoir must be a Reservoir, got {type(reservoir).__name__}")
    reader = model._reader(model._experience)
    batch = reader.pairs(input, target, lengths, washout=washout).require_rows()
    statistics = GramAccumulator(model.readout.in_features, model.output_size)
    held_out.gather(model, batch, reader, [statistics], noisy=True)
    scatter, mean, network = statistics.gram, statistics.feature_mean, reservoir.network()
    values, bias, counts = network.values.clone(), network.bias.clone(), reservoir.row_starts.diff()
    for count in counts[counts > 0].unique().tolist():
        for units in (counts == count).nonzero().flatten().split(max(1, 2**22 // count**2)):
            entries = network.row_starts[units, None] + torch.arange(count, device=units.device)
            sources = network.columns[entries].long() + model.input_size * model.include_input
            system = scatter[sources[:, :, None], sources[:, None, :]]
            system.diagonal(dim1=1, dim2=2).add_(alpha)
            removed = alpha * torch.linalg.solve(system, values[entries].to(system)[..., None])[..., 0]
            values[entries] -= removed.to(values)
            bias[units] += (removed * mean[sources]).sum(1).to(bias)
    return reservoir._with_network(network._replace(values=values, bias=bias))
