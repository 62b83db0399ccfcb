"""Classifying whole sequences."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence
from typing_extensions import Self

from torch_esn import _checks
from torch_esn._component import Component, Rules, Settings, placement, setting_of
from torch_esn._ranks import Ranks
from torch_esn._warning import blaming
from torch_esn.data.arrays import Data, as_numpy
from torch_esn.data.batch import Batch, Chunk, Plan, Sweep
from torch_esn.data.items import Items, is_loader
from torch_esn.data.reader import Reader
from torch_esn.data.source import Source
from torch_esn.data.transfer import upload, widest_dtype
from torch_esn.models import calibration, fitting, plausibility
from torch_esn.models.attachment import build_readout, checked_reservoir, match_saved_readout
from torch_esn.models.checkpoint import checkpoint_for
from torch_esn.models.experience import Experience, extremes, merged_extremes
from torch_esn.models.learner import ToStandardize, normalize_setting, starting_experience
from torch_esn.models.model import DivergenceError, NotFittedError
from torch_esn.models.progress import Progress
from torch_esn.models.standardizer import Standardizer
from torch_esn.readouts.linear import warn_if_coarse
from torch_esn.reservoirs import LastPool, Layer, MeanPool
from torch_esn.reservoirs.layer import checked_lengths, without_padding
from torch_esn.reservoirs.pooled import can_sum, summed
from torch_esn.reservoirs.training import TrainingRun, evaluating
from torch_esn.storage.files import PathLike
from torch_esn_kernels.precision import exact_batched_product

_FEWEST_ABREAST, _LONG, _SAMPLED_STEPS = 8, 1024, 64


@dataclass
class _LabelReader(Reader):
    class_weight: Any = 1.0

    def inputs(self, input: Data, lengths: Data = None) -> Batch:
        batch = super().inputs(input, lengths)
        if not batch.input.lengths.all():
            raise ValueError(f"sequence {batch.input.lengths.argmin()} is empty: expected at least one step")
        return batch

    def pairs(
        self, input: Data, target: Data, lengths: Data = None, sample_weight: Data = None, *_: Data
    ) -> Batch:
        batch, labels = self.inputs(input, lengths), np.atleast_1d(as_numpy("labels", target))
        count = len(batch.input)
        if labels.shape != (count,):
            raise ValueError(
                f"labels must have one entry for each of {count} sequences, got shape {labels.shape}"
            )
        for index in np.flatnonzero(~np.isin(labels, np.arange(self.classes)))[:1]:
            raise ValueError(
                f"labels must be class indices from 0 to {self.classes - 1}, "
                f"got {labels[index]:g} for sequence {index}"
            )
        labels = labels.astype(np.int64)
        given = None if sample_weight is None else _checks.per_item("sample_weight", sample_weight, count, 0)
        weight = np.broadcast_to(self.class_weight, self.classes)[labels] * (1 if given is None else given)
        return replace(batch, labels=labels, sequence_weight=given, label_weight=weight)


class SequenceClassifier(Component):
    """A reservoir, pooling over time and a ridge readout onto one-hot classes (Lukoševičius 2012, §4.7).

    Args:
        reservoir: Any layer without feedback. An `Ensemble` averages its members' scores.
        num_classes: Labels are 0 to `num_classes - 1`.
        segments: Equal parts of each sequence that are pooled apart, which keeps the order of events.
        normalize: Whether to standardise each input channel by the training data, as weighted by
            `sample_weight`.
        pooling: "mean" or "last", over each segment.
        emphasis: For "mean": how much more the end of a segment counts, as in `MeanPool`.
        include_input: Whether the input is pooled beside the reservoir's output.
        class_weight: One weight per class, or "balanced" for weights inverse to the classes' counts.
        alpha: As for `ESN`.
        solver: As for `ESN`.
        products: As for `ESN`.
        readout: As for `ESN`.

    Examples:
        >>> labels = torch.arange(40) % 2
        >>> tones = torch.sin(torch.arange(50) * (0.2 + labels[:, None]) + 6 * torch.rand(40, 1))[..., None]
        >>> classifier = SequenceClassifier(Reservoir(1, 30, seed=0), 2).fit(tones[:30], labels[:30])
        >>> classifier.predict(tones[30:]).tolist()
        [0, 1, 0, 1, 0, 1, 0, 1, 0, 1]
    """

    alpha = setting_of("readout", "alpha")
    solver = setting_of("readout", "solver")
    products = setting_of("readout", "products")
    batch_first = setting_of("reservoir", "batch_first")
    normalize = normalize_setting()

    _experience = Experience()
    _fixed = ("num_classes", "segments", "pooling", "emphasis", "include_input")
    _adopted = ("class_weight", "_experience")
    _absent_in_format_1: ClassVar[Settings] = {"_experience": None}
    _rules: ClassVar[Rules] = {
        "class_weight": _checks.anything,
        "_experience": Experience.of,
    }  # see `_checked`

    def __init__(
        self,
        reservoir: Layer,
        num_classes: int,
        *,
        segments: int = 1,
        normalize: bool = False,
        pooling: str = "mean",
        emphasis: float = 0.0,
        include_input: bool = True,
        class_weight: Any = None,
        alpha: Any = "auto",
        solver: str = "cholesky",
        products: str = "auto",
        readout: Any = None,
    ) -> None:
        super().__init__()
        if checked_reservoir(reservoir).feedback_size:
            raise ValueError(f"reservoir must have no feedback, got feedback_size={reservoir.feedback_size}")
        self.input_size = reservoir.input_size
        self.num_classes = _checks.integer("num_classes", num_classes, 2)
        self.include_input = _checks.flag("include_input", include_input)
        self.class_weight = class_weight
        self.pooling = _checks.choice("pooling", pooling, ("mean", "last"))
        self.emphasis = _checks.not_negative("emphasis", emphasis)
        if emphasis and pooling != "mean":
            raise ValueError(f"emphasis must be 0 with pooling={pooling!r}, got {emphasis}")
        self.standardizer = Standardizer(self.input_size, normalize, *placement(reservoir))
        self.reservoir = reservoir
        self.pool = MeanPool(segments, emphasis=emphasis) if pooling == "mean" else LastPool(segments)
        self.segments = self.pool.segments
        layout = [self.input_size * self.include_input, None] * self.segments
        self.readout = build_readout(readout, reservoir, layout, self.num_classes, alpha, solver, products)

    @property
    def fitted(self) -> bool:
        return self.readout.fitted

    def forward(self, input: Data, *, lengths: Data = None) -> Tensor:
        """Class scores `(batch, num_classes)` of a padded batch or `PackedSequence`, differentiably."""
        if isinstance(input, PackedSequence):
            input, lengths = pad_packed_sequence(input, batch_first=self.batch_first)
        input = self.reservoir._checked_input(input, self.input_size)
        batched = input[None] if input.dim() == 2 else input if self.batch_first else input.transpose(0, 1)
        lengths = None if lengths is None else checked_lengths(lengths, batched)
        batched = self.standardizer(without_padding(batched, lengths))
        states, _ = self.reservoir._nested(batched, None, lengths)
        features = torch.cat([batched, states], 2) if self.include_input else states
        scores = self.readout(self.pool(features, lengths=lengths))
        return scores[0] if input.dim() == 2 else scores

    def fit(
        self,
        sequences: Data,
        labels: Data = None,
        *,
        lengths: Data = None,
        sample_weight: Data = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
        distributed: Any = False,
        checkpoint: PathLike | None = None,
        checkpoint_every: float | None = None,
    ) -> Self:
        """Fit afresh.

        Args:
            sequences: A list of sequences or a padded batch; or, with no `labels`, a loader of
                `(sequences, labels[, lengths[, sample_weight]])`.
            labels: The class index of each sequence.
            lengths: The steps in each sequence of a padded batch.
            sample_weight: One weight per sequence.
            chunk_size: Steps in memory at a time, over all sequences.
            progress: As for `ESN.fit`.
            distributed: As for `ESN.fit`.
            checkpoint: As for `ESN.fit`.
            checkpoint_every: As for `ESN.fit`.
        """
        with Ranks(distributed, placement(self.readout)[0]) as ranks:
            reader = self._reader(starting_experience(self))
            options = {"lengths": lengths, "sample_weight": sample_weight, "share": ranks.joined}
            if self.class_weight == "balanced":
                reader.class_weight = self._balanced(Source(reader, sequences, labels, **options), ranks)
            elif self.class_weight is not None:
                reader.class_weight = self.class_weight
            source = Source(reader, sequences, labels, **options)
            saver = checkpoint_for(checkpoint, checkpoint_every, self, source, chunk_size, ranks)
            fitting.fit(
                self, source, self._plan(chunk_size), ranks, Progress(progress, source, ranks.rank), saver
            )
        plausibility.check_fit(self)
        return self

    def calibrate(self, sequences: Data, *, lengths: Data = None) -> Self:
        """Fix the scaling of `normalize` from sequences, or a loader as for `fit`, for all later fits."""
        calibration.pin(self, sequences, None, lengths, None, needs_target=False)
        return self

    def decision_function(
        self, sequences: Data, *, lengths: Data = None, chunk_size: int | None = None
    ) -> Tensor:
        """Class scores `(batch, num_classes)`, without gradients. A loader's items are joined in order."""
        if not self.readout.fitted:
            raise NotFittedError("this SequenceClassifier is not fitted: call fit() first")
        plausibility.check_settings(self)
        plan, reader = self._plan(chunk_size), self._reader(self._experience)
        if not is_loader(sequences):
            return self._scores(reader.inputs(sequences, lengths), plan)
        if lengths is not None:
            raise ValueError("lengths must be None with a loader, whose items bring their own data")
        parts = []
        for place, batch in Items(sequences, reader, continuous=False, targets=False):
            with blaming(place):
                parts.append(self._scores(batch, plan))
        if not parts:
            raise ValueError("the loader is empty: expected at least one item")
        return torch.vstack(parts)

    def predict(self, sequences: Data, *, lengths: Data = None, chunk_size: int | None = None) -> Tensor:
        """The class index of each sequence."""
        return self.decision_function(sequences, lengths=lengths, chunk_size=chunk_size).argmax(-1)

    def _scores(self, batch: Batch, plan: Plan) -> Tensor:
        sweep, parts, inputs = Sweep(batch, plan), [], None
        with evaluating(self):
            for chunk in sweep:
                pooled, sweep.state = self._pooled(chunk, sweep.state)
                inputs = merged_extremes(inputs, extremes(chunk.input, chunk.step_weights()))
                if chunk.last:
                    parts.append(self.readout(pooled))
        scores = torch.cat(parts)
        if not scores.isfinite().all():
            raise DivergenceError("the scores left the finite range: lower spectral_radius or input_scaling")
        plausibility.check_input(self, inputs)
        return scores[0] if batch.input.layout == "single" else scores

    def _pooled(
        self, chunk: Chunk, state: Tensor | None, run: TrainingRun | None = None
    ) -> tuple[Tensor, Tensor]:
        """The features pooled so far, whole in a group's last chunk; and a state that carries them."""
        size = self.reservoir.state_size
        inner = None if state is None else state[:, :size].to(self.standardizer.mean.dtype)
        input = self.standardizer(chunk.input)
        lengths = upload(torch.from_numpy(chunk.batch.input.lengths[chunk.group]), input.device)
        weights = self.pool._step_weights(input, chunk.start, lengths)
        sums, inner = self._summed_states(input, inner, chunk.lengths, weights, run)
        parts = [exact_batched_product(weights, input.to(weights.dtype))] * self.include_input
        pooled = torch.cat([*parts, sums], 2).flatten(1)
        pooled = pooled if state is None else pooled + state[:, size:]
        return pooled.to(input.dtype), torch.cat([inner, pooled], 1)

    def _summed_states(
        self,
        input: Tensor,
        state: Tensor | None,
        lengths: Tensor | None,
        weights: Tensor,
        run: TrainingRun | None,
    ) -> tuple[Tensor, Tensor]:
        """The reservoir's states summed under `weights`, in the kernel if possible; and its last state."""
        layer = self.reservoir
        # A few long sequences gain more from the time split, and a chunk bounds their states anyway.
        splits = len(input) < _FEWEST_ABREAST and input.shape[1] >= _LONG
        if can_sum(layer, input) and not splits and not (run and layer.noise):
            if run and not run.saturation:  # which shows only in states, so a sample of them is kept
                sizes = None if lengths is None else lengths[:8].clamp(max=_SAMPLED_STEPS)
                run.drive(layer, input[:8, :_SAMPLED_STEPS], None if state is None else state[:8], sizes)
            start = input.new_zeros(len(input), layer.state_size) if state is None else state
            return summed(layer, input, start, lengths, weights)
        call = input, state, lengths
        states, state = layer._nested(*call) if run is None else run.drive(layer, *call)
        return exact_batched_product(weights, states.to(weights.dtype)), state

    def _learn(self, chunk: Chunk, state: Tensor | None, run: TrainingRun) -> Tensor:
        pooled, state = self._pooled(chunk, state, run)
        labels, weights = chunk.batch.labels, chunk.batch.label_weight
        assert labels is not None and weights is not None
        if chunk.last:
            target, weight = (
                upload(torch.from_numpy(array).to(widest_dtype(pooled.device)), pooled.device)
                for array in (labels[chunk.group, None] == np.arange(self.num_classes), weights[chunk.group])
            )
            self.readout.accumulate(pooled, target, None if (weights == 1).all() else weight)
        return state

    def _to_standardize(self, chunk: Chunk) -> ToStandardize:
        return [(self.standardizer, chunk.input, chunk.step_weights())]

    def _reader(self, names: Experience) -> _LabelReader:
        return _LabelReader(
            self.input_size, 0, self.batch_first, input_names=names.input_names, classes=self.num_classes
        )

    def _plan(self, chunk_size: int | None) -> Plan:
        (device, dtype), width = placement(self), self.input_size + self.reservoir.output_size
        warn_if_coarse(dtype)
        return Plan.of(device, dtype, width, chunk_size, whole=not self.reservoir.causal)

    def _balanced(self, source: Source, ranks: Ranks) -> np.ndarray:
        if not source.repeatable:
            raise ValueError(
                'class_weight="balanced" reads the labels first: pass a loader, not a one-shot iterator'
            )
        counts = np.zeros(self.num_classes)
        for _, batch in source:
            counts += np.bincount(batch.labels, batch.sequence_weight, self.num_classes)  # type: ignore[arg-type]
            ranks.keep_in_touch()
        counts = np.sum(ranks.gather(counts.tolist()), 0)
        return counts.sum() / np.where(counts > 0, counts * np.count_nonzero(counts), 1)

    def _checked(self, name: str, value: Any) -> Any:
        if name != "class_weight":
            return super()._checked(name, value)
        if value is None or isinstance(value, str):
            return _checks.choice(name, value, (None, "balanced"))
        return _checks.per_item(name, value, self.num_classes, 0).tolist()

    def _config(self) -> dict[str, Any]:
        return super()._config() | {"reservoir": self.reservoir, "readout": self.readout}

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        match_saved_readout(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
