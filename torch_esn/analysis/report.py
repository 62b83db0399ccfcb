"""The warning signs of Jaeger (2002, §9), in words."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_esn._component import placement
from torch_esn.analysis import probe
from torch_esn.analysis.dynamics import contraction, lyapunov_exponent
from torch_esn.data.arrays import Data
from torch_esn.data.transfer import widest_dtype
from torch_esn.models import ESN, SequenceClassifier
from torch_esn.models.esn import OUTPUT_ACTIVATIONS
from torch_esn.reservoirs import Layer
from torch_esn.reservoirs.training import TrainingRun

_UNITS = 1000  # of a larger reservoir, so many are looked at
_LEAST_STEPS = 20


class Finding(NamedTuple):
    """One warning sign."""

    name: str
    """One of "divergence", "saturation", "fast oscillation", "no echo states", "slow forgetting",
    "huge readout weights" and "symmetric input"."""
    evidence: str
    remedy: str


@dataclass(frozen=True, repr=False)
class Report:
    """What `diagnose` found. Print it.

    Attributes:
        findings: The warning signs; empty for a healthy model.
        steps: The steps of the input that were looked at.
        washout: As `contraction` suggests it; None if the start is not forgotten, or the layer not causal.
        lyapunov_exponent: That of the driven reservoir; None if it diverges or is not causal.
    """

    findings: list[Finding]
    steps: int
    washout: int | None = None
    lyapunov_exponent: float | None = None

    @property
    def healthy(self) -> bool:
        """Whether there are no findings."""
        return not self.findings

    def __repr__(self) -> str:
        count = len(self.findings)
        lines = [f"{count or 'No'} warning sign{'s' * (count != 1)} in {self.steps} steps of input."]
        if self.washout is not None:
            lines.append(f"The reservoir forgets its start in {self.washout} steps: that is a good washout.")
        if self.lyapunov_exponent is not None:
            lines.append(f"Its largest Lyapunov exponent is {self.lyapunov_exponent:.3g} per step.")
        for name, evidence, remedy in self.findings:
            paragraphs = (f"{name.capitalize()}: {evidence}.", f"  Remedy: {remedy}.")
            lines += ["", *(textwrap.fill(text, 100, subsequent_indent="  ") for text in paragraphs)]
        return "\n".join(lines)


def diagnose(
    model: Any, input: Data, target: Data = None, *, lengths: Data = None, steps: int = probe.STEPS
) -> Report:
    """Run a model on your data, and report each sign of a poor reservoir with its remedy.

    The model is not changed. Readout weights are judged only if it is fitted.

    Args:
        model: An `ESN`, a `SequenceClassifier` or a layer.
        input: As for `fit`, but not a loader. Several sequences are joined end to end.
        target: For an `ESN`, its target; needed only if it has feedback.
        lengths: The steps in each sequence of a padded batch.
        steps: The most steps of the input to use.
    """
    known = probe.stream(model, input, target, lengths, steps, _LEAST_STEPS)
    signal = probe.reaching(model, *known)
    layer = probe.quiet_twin(probe.reservoir_of(model), precise=True)
    states = probe.sampled_outputs(layer, signal, _UNITS)
    if not states.square().sum().isfinite():
        remedy = "lower spectral_radius, or use a bounded activation such as tanh"
        return Report([Finding("divergence", "the states leave the finite range", remedy)], len(signal))
    sizes = {"input_scaling": layer.input_size, "feedback_scaling": layer.feedback_size}
    weights = " and ".join(name for name, size in sizes.items() if size)
    findings = [*_saturation(model, layer, signal, weights), *_oscillation(layer, signal, states)]
    washout = exponent = None
    if layer.causal:
        bare = signal[None] if layer.batch_first else signal[:, None]
        washout = contraction(layer, bare, steps=steps).washout
        exponent = lyapunov_exponent(layer, bare, steps=steps)
        if washout is None:
            findings += _memory_of_the_start(model, exponent, len(signal), weights)
    fitted = isinstance(model, ESN | SequenceClassifier) and model.readout.fitted
    if fitted and (linear_map := model.readout.linear_map()):
        twin = probe.quiet_twin(model)
        rows = (
            _late_features(twin, *known) if isinstance(twin, ESN) else _pooled_features(twin, input, lengths)
        )
        findings += _readout_weights(linear_map[0], *rows)
    findings += _symmetry(model, layer, signal)
    return Report(findings, len(signal), washout, exponent)


def _saturation(model: Any, layer: Layer, signal: Tensor, weights: str) -> Iterator[Finding]:
    run = TrainingRun()  # under which each reservoir counts its activations at a limit
    for _ in probe.outputs(layer, signal, chunk=256, run=run):
        pass
    if (share := run.saturated_share()) > 1 / 3:
        raw = not (hasattr(model, "standardizer") and model.standardizer.enabled)
        yield Finding(
            "saturation",
            f"{share:.0%} of the activations are within 1% of a limit, where a unit acts as a switch",
            f"{'standardise the input (normalize=True), or ' * raw}lower {weights}, and then bias_scaling "
            "and spectral_radius. Only a switching target gains by saturation",
        )


def _roughness(series: Tensor, dims: tuple[int, ...]) -> Tensor:
    """One less the correlation of successive steps: 0 if smooth, 1 for white noise, 2 if alternating."""
    variance = (series - series.mean(0)).square().mean(dims)
    return (series.diff(dim=0).square().mean(dims) / (2 * variance)).nan_to_num(0)


def _oscillation(layer: Layer, signal: Tensor, states: Tensor) -> Iterator[Finding]:
    first = len(signal) // 2
    driven = max(_roughness(signal[first:], (0,)).tolist(), default=0)
    own = float(_roughness(states[first:], (0, 1)))
    ringing_down = states[first:].diff(dim=0).square().mean() < 1e-4
    # Harmonics make healthy states a few times rougher than their input, and noise excuses anything.
    if own > max(0.1, min(10 * driven, driven + 0.6)) and driven < 0.5 and not ringing_down:
        yield Finding(
            "fast oscillation",
            "the states swing much faster than what drives them: successive steps correlate by "
            f"{1 - own:.2f}, against {1 - driven:.2f}",
            f"lower spectral_radius{' and feedback_scaling' * bool(layer.feedback_size)}, or leak_rate",
        )


def _memory_of_the_start(model: Any, exponent: float, steps: int, weights: str) -> Iterator[Finding]:
    # Near runs meet long before the end, and yet far ones do not.
    multistable = exponent * steps < -50
    if exponent > 1e-3 or multistable:
        yield Finding(
            "no echo states",
            f"the reservoir {'has several stable states' if multistable else 'is unstable or chaotic'} on "
            "this input, so it never forgets where it started",
            f"lower spectral_radius, or raise {weights} or bias_scaling",
        )
    elif not isinstance(model, SequenceClassifier):  # which starts every sequence from the same state
        yield Finding(
            "slow forgetting",
            f"runs from different states are still apart after {steps} steps, so a washout must be longer",
            "lower spectral_radius or raise leak_rate",
        )


def _late_features(model: ESN, input: Tensor, target: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Up to 500 rows of features from the second half, and what the readout should make of them."""
    known = torch.cat([input, target], 1) if target is not None and model.feeds_back else input
    device, picked = placement(model)[0], len(known) // 2 + probe.spread(500, len(known) // 2)
    known = known.to(widest_dtype(device)).to(device)
    state, rows, size = model.standardizer.mean.new_zeros(1, model.state_size), [], model._plan().rows
    size = size if model.causal else len(known)
    for first in range(0, len(known), size):
        features, state = model._harvest(known[None, first : first + size], state, None)
        rows.append(features[0, picked[(picked >= first) & (picked < first + size)] - first])
    inverse = OUTPUT_ACTIVATIONS[model.output_activation][0]
    return torch.cat(rows), None if target is None else inverse(target[picked])


def _pooled_features(model: SequenceClassifier, input: Data, lengths: Data) -> tuple[Tensor, None]:
    rows: list[Tensor] = []
    model.readout.register_forward_pre_hook(lambda _, given: rows.append(given[0]))
    model.decision_function(input, lengths=lengths)
    return torch.cat(rows), None


def _readout_weights(weight: Tensor, features: Tensor, wanted: Tensor | None) -> Iterator[Finding]:
    """Weights are judged as if each feature and output had a standard deviation of 1."""
    weight, features = weight.detach().cpu().double(), features.cpu().double()
    spread = (features @ weight.T if wanted is None else wanted).std(0, correction=0)
    relative = (weight.abs() * features.std(0, correction=0) / spread[:, None])[spread > 0]
    if relative.numel() and relative.max() > 100:
        yield Finding(
            "huge readout weights",
            f"they reach {weight.abs().max():.3g}, and one feature adds {relative.max():.0f} times the "
            "spread of the output, which is thus a small difference of large terms that any noise upsets",
            "raise alpha or fit with noise; better, tune the reservoir, which may not suit the task",
        )


def _symmetry(model: Any, layer: Layer, signal: Tensor) -> Iterator[Finding]:
    if getattr(model, "squares", False) or (signal.mean(0).abs() > signal.std(0) / 2).any():
        return
    plain, negated, halved = (probe.sampled_outputs(layer, by * signal, _UNITS) for by in (1, -1, 0.5))
    size = plain.abs().max()
    odd = (plain + negated).abs().max() < 1e-9 * size
    linear = (plain - 2 * halved).abs().max() < 1e-12 * size  # which no bias would change
    if odd and not linear:
        yield Finding(
            "symmetric input",
            "the input is centred on zero and the reservoir has no bias, so negating the input negates the "
            "states, and nothing like u² can be learned",
            "set bias_scaling above 0, or squares=True; without normalize, shifting the input does it too",
        )
