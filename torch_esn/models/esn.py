"""The echo state network.

A *signal* is the standardised input, followed, in a model that feeds back, by the standardised previous
output. The state is the reservoir's, followed by that previous output.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor
from typing_extensions import Self

import torch_esn_kernels as kernels
from torch_esn import _checks
from torch_esn._component import Rules, placement, setting_of
from torch_esn._ranks import Ranks
from torch_esn._warning import warn
from torch_esn.data.arrays import Data
from torch_esn.data.batch import Batch, Chunk, Plan, Sweep
from torch_esn.data.reader import Reader
from torch_esn.data.source import Source
from torch_esn.models import calibration, closed_loop, fitting, held_out, plausibility, short
from torch_esn.models.attachment import build_readout, checked_reservoir, match_saved_readout
from torch_esn.models.checkpoint import checkpoint_for
from torch_esn.models.fused_loop import FusedLoop
from torch_esn.models.learner import ToStandardize, starting_experience
from torch_esn.models.model import Model, joined
from torch_esn.models.progress import Progress
from torch_esn.models.standardizer import Standardizer
from torch_esn.readouts import OnlineReadout
from torch_esn.readouts.linear import warn_if_coarse
from torch_esn.reservoirs import Layer
from torch_esn.reservoirs.layer import Run, at_steps, without_padding
from torch_esn.reservoirs.reservoir import reservoirs_in
from torch_esn.reservoirs.training import Noise, TrainingRun, evaluating
from torch_esn.storage.files import PathLike

# Each output activation's inverse and open range.
OUTPUT_ACTIVATIONS: dict[str, tuple[Callable[[Tensor], Tensor], tuple[float, float] | None]] = {
    "identity": (lambda y: y, None),
    "tanh": (torch.atanh, (-1.0, 1.0)),
    "sigmoid": (torch.logit, (0.0, 1.0)),
}


class ESN(Model):
    """A reservoir and a readout that is fitted in closed form, on data of any length.

        y[t] = g(W_out [u[t]; x[t]] + b)

    Args:
        reservoir: Any layer. With a `feedback_size`, the model feeds its output back: the target during a
            fit, its own afterwards.
        output_size: Channels of the target.
        alpha: The ridge penalty; "auto" chooses it from the training statistics. So does "blocked", which
            suits errors that are correlated in time: see `Ridge`.
        include_input: Whether the readout sees the input beside the reservoir.
        squares: Whether it also sees the square of every feature (Jaeger 2003).
        normalize: Whether to standardise each input and feedback channel by the training data, as
            weighted by `sample_weight`. Outputs stay in the target's units.
        include_output: Whether the readout sees the previous output.
        output_activation: The g above: "identity", "tanh" or "sigmoid". It is trained through its inverse.
        teacher_noise: Uniform noise of ± this size while training, on the fed-back signal, or on the
            input of a model without feedback; after standardisation.
        solver: As for `Ridge`.
        products: As for `Ridge`.
        readout: In place of `Ridge`: another readout, a torch module or a scikit-learn estimator, or a
            class or function that makes one from `(in_features, out_features)`, such as `RLS`.

    Attributes:
        reservoir: The layer.
        readout: The readout.

    Examples:
        >>> series = torch.sin(torch.arange(620) / 5)[:, None]
        >>> model = ESN(Reservoir(1, 100, input_scaling=0.1, seed=0), 1, alpha=1e-6)
        >>> model = model.fit(*forecast_pairs(series[:600]), washout=100)
        >>> torch.allclose(model.forecast(series[:600], steps=20), series[600:], atol=0.01)
        True
    """

    alpha = setting_of("readout", "alpha")
    solver = setting_of("readout", "solver")
    products = setting_of("readout", "products")
    batch_first = setting_of("reservoir", "batch_first")

    _estimates = 0  # input channels of the reservoir that a subclass adds to the signal, after the data's
    _fixed: tuple[str, ...] = ("output_size", "include_input", "include_output", "squares")
    _adopted = ("output_activation", "teacher_noise", "seed", "_experience")
    _reshaping = ("output_activation",)
    _rules: ClassVar[Rules] = Model._rules | {
        "output_activation": _checks.one_of(OUTPUT_ACTIVATIONS),
        "teacher_noise": _checks.not_negative,
    }

    def __init__(
        self,
        reservoir: Layer,
        output_size: int,
        *,
        alpha: Any = "auto",
        include_input: bool = True,
        squares: bool = False,
        normalize: bool = False,
        include_output: bool = False,
        output_activation: str = "identity",
        teacher_noise: float = 0.0,
        solver: str = "cholesky",
        products: str = "auto",
        readout: Any = None,
    ) -> None:
        reservoir, output_size = checked_reservoir(reservoir), _checks.integer("output_size", output_size)
        if reservoir.feedback_size not in (0, output_size):
            raise ValueError(
                f"output_size must be the reservoir's feedback_size, {reservoir.feedback_size}, "
                f"got {output_size}"
            )
        self.include_input = _checks.flag("include_input", include_input)
        self.include_output = _checks.flag("include_output", include_output)
        self.feeds_back = self.include_output or reservoir.feedback_size > 0
        fed_back = output_size * self.feeds_back
        super().__init__(
            reservoir.input_size - self._estimates,
            output_size,
            reservoir.state_size + fed_back,
            batch_first=reservoir.batch_first,
        )
        self.causal = reservoir.causal
        if self.feeds_back:
            self._require_causal("feed back its output")
        self.squares = _checks.flag("squares", squares)
        self.output_activation, self.teacher_noise = output_activation, teacher_noise
        seeds = [part.seed for part in reservoirs_in(reservoir)]
        self.seed = seeds[0] + 1 if seeds else _checks.seed(None) if teacher_noise else 0

        device, dtype = placement(reservoir)
        self._layout = [reservoir.input_size * self.include_input, None, output_size * self.include_output]
        self.standardizer = Standardizer(self.input_size + fed_back, normalize, device, dtype)
        self.reservoir = reservoir
        self.readout = build_readout(
            readout, reservoir, self._layout * (1 + self.squares), output_size, alpha, solver, products
        )
        if isinstance(self.readout, OnlineReadout) and self.include_output:
            end = self.readout.in_features // (1 + self.squares)
            self.readout.feedback_columns = slice(end - output_size, end)
        self._noise = Noise()

    @property
    def fitted(self) -> bool:
        return self.readout.fitted

    def fit(
        self,
        input: Data = None,
        target: Data = None,
        *,
        washout: Data = 0,
        lengths: Data = None,
        sample_weight: Data = None,
        teacher: Data = None,
        continuous: bool = False,
        chunk_size: int | None = None,
        progress: bool | None = None,
        distributed: Any = False,
        checkpoint: PathLike | None = None,
        checkpoint_every: float | None = None,
    ) -> Self:
        """Fit the readout afresh, chunk by chunk. An error or Ctrl-C leaves the model as it was.

        Args:
            input: Tensors, arrays, frames or a list of sequences; None for a generator.
                Or, with no `target`, a loader: any iterable of `(input, target[, lengths[, sample_weight]])`.
            target: What to output at each step.
            washout: First steps to leave out while the reservoir forgets its start; one, or one per sequence.
            lengths: The steps in each sequence of a padded batch.
            sample_weight: One per step, or per step and output. A target of weight 0 may be NaN.
            teacher: What to feed back, if not the target.
            continuous: Whether the items of a loader or a list are successive stretches of the same
                sequences, so that the state carries over and the washout is spent once.
            chunk_size: Steps in memory at a time, over all sequences.
            progress: Whether to draw a progress bar; by default only for a long fit on a terminal.
            distributed: True, or a process group, if every rank of `torch.distributed` makes this call with
                its own share of the data. All end with the readout of the whole.
            checkpoint: A file for the unfinished fit. If it exists, the same call goes on from it. It is
                deleted when the fit is done.
            checkpoint_every: Seconds between saves; by default 300.
        """
        options = lengths, sample_weight, teacher, chunk_size, progress, checkpoint, checkpoint_every
        unset = all(option is None for option in options)
        plain = unset and continuous is distributed is False and type(self) is ESN
        if plain and short.fit(self, input, target, washout):
            return self
        with Ranks(distributed, placement(self.readout)[0]) as ranks:
            source = Source(
                self._reader(starting_experience(self)),
                input,
                target,
                washout=washout,
                lengths=lengths,
                sample_weight=sample_weight,
                teacher=teacher,
                continuous=continuous,
                share=ranks.joined,
            )
            saver = checkpoint_for(checkpoint, checkpoint_every, self, source, chunk_size, ranks)
            fitting.fit(
                self, source, self._plan(chunk_size), ranks, Progress(progress, source, ranks.rank), saver
            )
        plausibility.check_fit(self)
        return self

    def accumulate(
        self,
        input: Data,
        target: Data,
        state: Tensor | None = None,
        *,
        washout: Data = 0,
        lengths: Data = None,
        sample_weight: Data = None,
        teacher: Data = None,
        chunk_size: int | None = None,
    ) -> Tensor:
        """Add data to what `solve` will fit, and return the state from which its next stretch continues.

        The arguments are those of `fit`. With `normalize`, the first call sets the scaling, unless
        `calibrate` or a fit has. What is added so is saved with the model.
        """
        reader = self._reader(self._experience)
        batch = reader.pairs(input, target, lengths, sample_weight, teacher, washout).require_rows()
        with self._continuing(batch, reader, state, chunk_size) as (this_pass, sweep):
            final = this_pass.learn(batch, sweep.first)
        return final[0] if batch.input.layout == "single" else final

    def solve(self, alpha: Any = None) -> Self:
        """Set the readout from all data so far. Another `alpha` needs no second pass."""
        with fitting.transaction(self, fresh=False):
            self.readout.solve(alpha)
        plausibility.check_fit(self)
        return self

    def reset(self) -> None:
        """Forget the accumulated data, but not the scaling or the learned weights, whatever the readout."""
        if isinstance(self.readout, OnlineReadout):
            self.readout.reset(keep_weights=True)
        else:
            self.readout.reset()
        plausibility.forget_changes(self)
        self._experience = replace(self._experience, leads=None, run=TrainingRun(), largest_state=None)

    def calibrate(
        self, input: Data, target: Data = None, *, lengths: Data = None, sample_weight: Data = None
    ) -> Self:
        """Fix the scaling of `normalize` from data or a loader, for this and all later fits.

        Do so before `accumulate`, or a fit from a one-shot iterator, which see only the start of the data.
        A model with feedback needs the `target` too.
        """
        calibration.pin(self, input, target, lengths, sample_weight, needs_target=self.feeds_back)
        if self.readout._by_hand:
            warn("calibrate discards the data accumulated so far, which was scaled otherwise: add it again")
        self.reset()
        return self

    def statistics(
        self,
        input: Data,
        target: Data,
        *,
        folds: int | None = None,
        washout: Data = 0,
        lengths: Data = None,
        sample_weight: Data = None,
    ) -> Any:
        """The accumulated features and targets of some data, for `Ridge.validate` and `Ridge.cross_validate`.

        With `folds`, a list of that many, each of a contiguous block of the steps. The readout is not
        touched. Held-out rows are scored without noise, as `predict` sees them; folds keep it for fitting.
        The other arguments are those of `accumulate`.
        """
        reader = self._reader(self._experience)
        batch = reader.pairs(input, target, lengths, sample_weight, None, washout).require_rows()
        if folds is None:
            return held_out.gather(self, batch, reader, held_out.empty(self, 1), noisy=False)[0]
        return held_out.folds(self, batch, reader, _checks.integer("folds", folds, 2))

    def adapt(
        self,
        input: Data,
        target: Data,
        state: Tensor | None = None,
        *,
        washout: int = 0,
        teacher_forcing: bool = True,
    ) -> tuple[Tensor, Tensor]:
        """Predict and learn step by step on the next stretch of one stream, with an online readout.

        Args:
            input: As for `fit`.
            target: The true outputs, each revealed after its step's prediction.
            state: What the call on the stretch before returned.
            washout: First steps to predict without learning.
            teacher_forcing: If False, a model with feedback runs on its own output while it learns. With
                an `RLS` readout that is FORCE learning (Sussillo and Abbott 2009).

        Returns:
            The predictions, each made before its update, and the state.
        """
        readout = self.readout
        if not isinstance(readout, OnlineReadout):
            raise TypeError(
                f"adapt needs an online readout, such as readout=RLS, got {type(readout).__name__}"
            )
        self._require_causal("adapt to a stream")
        if not _checks.flag("teacher_forcing", teacher_forcing) and not self.feeds_back:
            raise ValueError("teacher_forcing=False needs a model that feeds back its output")
        reader = self._reader(self._experience)
        batch = reader.pairs(input, target, washout=washout).require_rows()
        if len(batch.input) != 1:
            raise ValueError(f"input must be one stream, got {len(batch.input)} sequences")
        device, dtype = placement(self)
        outputs = batch.input.blank(self.output_size, dtype, device)
        with self._continuing(batch, reader, state) as (this_pass, sweep):
            for chunk in this_pass.chunks(sweep):
                state = self._or_zeros(sweep.state, chunk)
                if teacher_forcing:
                    features, sweep.state = self._harvest(chunk.signal, state, chunk.lengths, this_pass.run)
                    output = closed_loop.learning_emitter(self, readout, chunk)(features[0], 0)[None]
                else:
                    output, sweep.state = closed_loop.learning(self, readout, chunk, state, this_pass.run)
                outputs.write(chunk.group, chunk.start, output)
        plausibility.check_fit(self)
        return outputs.unwrap(), sweep.final[0] if batch.input.layout == "single" else sweep.final

    def features(
        self, input: Data, state: Tensor | None = None, *, lengths: Data = None, teacher: Data = None
    ) -> tuple[Any, Tensor]:
        """What the readout sees, and the final state; called as `forward` is, and differentiable.

        Features are [input; reservoir output; previous output], as far as included, then their squares.
        A model with feedback needs a `teacher`.
        """
        if teacher is not None:
            self._require_feedback()
        elif self.feeds_back:
            raise ValueError("teacher is needed: the features of a model with feedback depend on its outputs")
        known = input if teacher is None else joined(input, teacher)
        return self._call(self._padded_features, known, state, lengths, self.standardizer.channels)

    def run(self, input: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        if not self.feeds_back:
            return self._run_taught(input, state, lengths)
        return closed_loop.with_feedback(self, input, state, lengths)

    # From signals to features and outputs.

    def _harvest(
        self, known: Tensor, state: Tensor, lengths: Tensor | None, run: TrainingRun | None = None
    ) -> tuple[Tensor, Tensor]:
        """Features and state for `known`: the inputs, and each step's true output if the model feeds back.

        The noise is that of `run`, or else what the modules give in training mode.
        """
        signal = self.standardizer(known)
        if not self.feeds_back:
            return self._expand(self._disturbed(signal, run), state, lengths, run)
        inner, previous = state.split([self.reservoir.state_size, self.output_size], 1)
        outputs = torch.cat([previous[:, None], signal[..., self.input_size :]], 1)
        signal = torch.cat([signal[..., : self.input_size], self._disturbed(outputs[:, :-1], run)], 2)
        features, inner = self._expand(signal, inner, lengths, run)
        latest = outputs[:, -1] if lengths is None else at_steps(outputs, lengths[:, None])[:, 0]
        return features, torch.cat([inner, latest], 1)

    def _expand(
        self, signal: Tensor, inner: Tensor, lengths: Tensor | None, run: TrainingRun | None
    ) -> tuple[Tensor, Tensor]:
        """Features and the reservoir's state for a signal."""
        call = (
            signal[..., : self.reservoir.input_size + self.reservoir.feedback_size],
            inner if self.causal else None,
            lengths,
        )
        states, inner = self.reservoir._nested(*call) if run is None else run.drive(self.reservoir, *call)
        return self._joined_features(signal, states), inner

    def _joined_features(self, signal: Tensor, states: Tensor) -> Tensor:
        inputs = self.input_size + self._estimates
        input = signal[..., :inputs] if self.feeds_back else signal
        blocks = [input] if self.include_input and inputs else []
        blocks += [states, signal[..., inputs:]] if self.include_output else [states]
        blocks += [block.square() for block in blocks if self.squares]
        return torch.cat(blocks, -1) if len(blocks) > 1 else states

    def _disturbed(self, teacher: Tensor, run: TrainingRun | None) -> Tensor:
        noise = (run or self._noise).draw(self.teacher_noise, self.seed, teacher, teacher.shape[-1])
        return teacher if noise is None else teacher + noise.to(teacher.dtype)

    def _emit(self, features: Tensor) -> Tensor:
        return kernels.ACTIVATIONS[self.output_activation](self.readout(features))

    def _padded_features(self, known: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        features, state = self._harvest(known, state, lengths)
        return without_padding(features, lengths), state

    def _run_taught(self, signal: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        features, state = self._harvest(signal, state, lengths)
        return without_padding(self._emit(features), lengths), state

    def _short_forecast(self, history: Data, steps: int, looped: dict[int, int]) -> Tensor | None:
        return short.forecast(self, history, steps, looped) if type(self) is ESN else None

    def _run_looped(self, supplied: Tensor, looped: dict[int, int], state: Tensor) -> Tensor:
        if (loop := FusedLoop.of(self, looped, supplied, state)) is None:
            return super()._run_looped(supplied, looped, state)
        return loop.run(self.standardizer(supplied), state)[0]

    def _call(self, run: Run, input: Data, state: Any, lengths: Data, channels: int) -> tuple[Any, Tensor]:
        plain = not torch.compiler.is_compiling() and lengths is None and run == self.run
        result = plain and short.step(self, input, state)
        return result or super()._call(run, input, state, lengths, channels)

    # Learning.

    def _learn(self, chunk: Chunk, state: Tensor | None, run: TrainingRun) -> Tensor:
        features, state = self._harvest(chunk.signal, self._or_zeros(state, chunk), chunk.lengths, run)
        if chunk.counted.any():
            self.readout.accumulate(*self._rows(chunk, features))
        return state

    def _rows(self, chunk: Chunk, features: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The features, targets and weights of the steps that count."""
        return chunk.rows(features), chunk.rows(self._before_activation(chunk)), chunk.row_weights()

    def _before_activation(self, chunk: Chunk) -> Tensor:
        assert chunk.target is not None
        return OUTPUT_ACTIVATIONS[self.output_activation][0](chunk.target)

    def _to_standardize(self, chunk: Chunk) -> ToStandardize:
        return [(self.standardizer, chunk.signal, chunk.step_weights())]

    @contextmanager
    def _continuing(
        self, batch: Batch, reader: Reader, state: Tensor | None, chunk_size: int | None = None
    ) -> Iterator[tuple[fitting.Pass, Sweep]]:
        """A pass over one batch outside `fit`, all or nothing, from a state in the caller's layout."""
        plan, seen = self._plan(chunk_size), self._experience.copy()
        seen.input_names, seen.target_names = reader.input_names, reader.target_names
        state = self._given_state(state, None if batch.input.layout == "single" else len(batch.input), plan)
        plausibility.check_settings(self)
        this_pass = fitting.Pass(self, plan, seen)
        with fitting.transaction(self, fresh=False), evaluating(self.reservoir):
            if self.standardizer.enabled and self.standardizer.calibration == "none":
                calibration.calibrate(self, [(None, batch)], plan, partial=True)
            yield this_pass, Sweep(batch, plan, state, keep_state=True, watch=this_pass.watch)
            this_pass.watch.read()
        if self._experience.inputs is None:
            plausibility.forget_changes(self)
        self._experience = seen

    def _plan(self, chunk_size: int | None = None) -> Plan:
        device, dtype = placement(self)
        warn_if_coarse(dtype)
        width, limits = (
            max(self.readout.in_features, self.state_size),
            OUTPUT_ACTIVATIONS[self.output_activation][1],
        )
        return Plan.of(device, dtype, width, chunk_size, whole=not self.causal, target_range=limits)

    def extra_repr(self) -> str:
        shown = ("include_input", "include_output", "squares", "output_activation", "teacher_noise")
        return ", ".join(
            f"{name}={getattr(self, name)!r}" for name in shown if getattr(self, name) not in (0, "identity")
        )

    def _config(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self._fixed, "reservoir", "readout")}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self.standardizer.mean.dtype
        super()._apply(fn, recurse)
        narrowed = (before, self.standardizer.mean.dtype) == (torch.float64, torch.float32)
        if narrowed and (linear_map := self.readout.linear_map()):
            plausibility.check_narrowing(self._experience, linear_map[0])
        return self

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        match_saved_readout(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
