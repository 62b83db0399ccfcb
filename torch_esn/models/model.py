"""What every sequence model shares: `predict` and `forecast`."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from torch_esn import _checks
from torch_esn._component import Rules, Settings
from torch_esn._warning import blaming
from torch_esn.data.arrays import Data
from torch_esn.data.batch import Batch, Chunk, Plan, Sweep
from torch_esn.data.items import Items, is_loader
from torch_esn.data.reader import Reader
from torch_esn.data.sequences import Sequences
from torch_esn.data.source import are_stretches
from torch_esn.data.transfer import ValueWatch, upload
from torch_esn.models import forecasting, plausibility
from torch_esn.models.experience import Experience, extremes, merged_extremes
from torch_esn.models.learner import ToStandardize, normalize_setting
from torch_esn.models.standardizer import Standardizer
from torch_esn.reservoirs.layer import Layer, backward_part
from torch_esn.reservoirs.training import evaluating

if TYPE_CHECKING:
    from torch_esn.serving import Stream


class NotFittedError(RuntimeError):
    """A model was asked to predict before it had learned anything."""


class DivergenceError(RuntimeError):
    """A model's states, outputs or training loss left the finite range."""


def _diverged(finding: str) -> DivergenceError:
    return DivergenceError(f"{finding}. {plausibility.STEADYING}")


class Model(Layer):
    """A layer that is fitted to targets. `ESN` and the baselines are models.

    Attributes:
        feeds_back: Whether the model reads its previous output, which is then the end of its state.
    """

    feeds_back = False
    normalize = normalize_setting()
    standardizer: Standardizer
    _experience = Experience()
    _absent_in_format_1: ClassVar[Settings] = {"_experience": None}
    _rules: ClassVar[Rules] = Layer._rules | {"seed": _checks.whole, "_experience": Experience.of}

    @property
    @abstractmethod
    def fitted(self) -> bool:
        """Whether the model has learned anything: by a fit, a load or an optimiser."""

    def forward(
        self, input: Data, state: Tensor | None = None, *, lengths: Data = None, teacher: Data = None
    ) -> tuple[Any, Tensor]:
        """Run the model as any layer, differentiably.

        A model with feedback runs on its own output, or on `teacher`, the true outputs, if given.
        """
        if teacher is None:
            return super().forward(input, state, lengths=lengths)
        self._require_feedback()
        return self._call(
            self._run_taught, joined(input, teacher), state, lengths, self.input_size + self.output_size
        )

    def predict(
        self,
        input: Data,
        *,
        lengths: Data = None,
        teacher: Data = None,
        continuous: bool = False,
        chunk_size: int | None = None,
    ) -> Any:
        """One output for each input step, from the zero state, without gradients or noise.

        Args:
            input: Tensors, arrays, frames or a list of sequences; or a loader of inputs or of
                `(input, target[, lengths])`. A frame's columns are matched to those of the fit by name.
            lengths: The steps in each sequence of a padded batch.
            teacher: For a model with feedback, known outputs to feed back in place of its own: for all
                steps, or for the first few, to prime it.
            continuous: Whether the items of a loader or a list are successive stretches, as for `fit`.
            chunk_size: Steps in memory at a time, over all sequences.

        Returns:
            A tensor laid out as the input; a list of tensors for a list; an iterator for a loader.
        """
        self._require_fitted()
        plan, reader = self._plan(chunk_size), self._reader(self._experience)
        if _checks.flag("continuous", continuous):
            self._require_causal("continue a stream")
        if is_loader(input):
            for name in (
                name for name, value in {"teacher": teacher, "lengths": lengths}.items() if value is not None
            ):
                raise ValueError(f"{name} must be None with a loader, whose items bring their own data")
            batches = Items(input, reader, continuous=continuous, targets=False)
            return self._predictions(((place, batch, None) for place, batch in batches), plan, continuous)
        taught = None if teacher is None else reader.outputs("teacher", teacher)
        batch = reader.inputs(
            taught.without_channels().unwrap() if input is None and taught else input, lengths
        )
        if not (continuous and are_stretches(batch.input)):
            return self._predict(batch, plan, taught)[0]
        if taught is not None and len(taught) != len(batch.input):
            raise ValueError(
                f"teacher must hold {len(batch.input)} stretches, as input does, got {len(taught)}"
            )
        stretches = (
            (f"stretch {i}", Batch.of(batch.input.one(i)), taught and taught.one(i))
            for i in range(len(batch.input))
        )
        return [outputs[0] for outputs in self._predictions(stretches, plan, continuous)]

    def forecast(
        self,
        history: Data,
        steps: int,
        *,
        future: Data = None,
        loop: Sequence[int | None] | None = None,
        lengths: Data = None,
        state: Tensor | None = None,
        start: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        """Continue a series in a closed loop. Row 0 of the result is the step after the history.

        A model without feedback must have been fitted to predict its next input (see `forecast_pairs`). It
        warns if it was not, and if the forecast strays far outside the range of the training targets.

        Args:
            history: The series so far, or a batch or list of them. For a model with feedback, its
                channels are the inputs, if any, and then the known outputs.
            steps: How far to go.
            future: The input channels that are not forecast, with one row for each row of the result.
            loop: For each output, the input channel that it predicts, or None. By default that is the
                column of the same name; or, with as many outputs as inputs, output i predicts channel i.
            lengths: The steps in each history of a padded batch.
            state: The state before the history. A model with feedback can go on from it with `history=None`.
            start: A map applied to the state that the history leads to, such as a `StartState`.

        Raises:
            DivergenceError: If the forecast leaves the finite range.
        """
        self._require_fitted()
        looped = self._looped_channels(loop)
        plain = future is lengths is state is start is None
        if plain and (outputs := self._short_forecast(history, steps, looped)) is not None:
            return outputs
        outputs, single = self._forecast(history, steps, future, looped, lengths, state, start)
        plausibility.check_forecast(self._experience, looped, extremes(outputs))
        return outputs[0] if single else outputs if self.batch_first else outputs.transpose(0, 1)

    def stream(self, state: Data = None) -> "Stream":
        """The model as a `Stream`, which takes one row a call and holds the state: `output = stream(row)`.

        Args:
            state: Where to start, `(state_size,)` or `(batch, state_size)`; zeros by default.
        """
        from torch_esn.serving import Stream  # which is built on the models

        return Stream(self, state)

    def _short_forecast(self, history: Data, steps: int, looped: dict[int, int]) -> Tensor | None:
        """The whole of a plain forecast by a quicker way, if the model has one for it."""
        return None

    def _forecast(
        self,
        history: Data,
        steps: int,
        future: Data,
        looped: dict[int, int],
        lengths: Data = None,
        state: Tensor | None = None,
        start: Callable[[Tensor], Tensor] | None = None,
    ) -> tuple[Tensor, bool]:
        """A batch of forecasts, and whether a single one was asked for."""
        self._require_causal("forecast")
        steps, plan, reader = _checks.integer("steps", steps), self._plan(), self._reader(self._experience)
        with evaluating(self):
            if history is None and self.feeds_back and isinstance(state, Tensor):
                if lengths is not None:
                    raise ValueError("lengths must be None without a history")
                single, known = state.dim() == 1, None
                state = self._given_state(state, None if single else len(state), plan)
            else:
                known = forecasting.read_history(reader, history, lengths)
                single = known.layout == "single"
                state = self._warm_up(
                    known, self._given_state(state, None if single else len(known), plan), plan
                )
            assert state is not None
            supplied = forecasting.read_future(reader, future, looped, len(state), steps, plan)
            if start is not None:
                expected = getattr(start, "steps", None)
                if expected is not None and (known is None or (known.lengths != expected).any()):
                    raise ValueError(f"history must have the {expected} steps that start was fitted for")
                state = start(state)
            if known is None or self.feeds_back:
                outputs = self.run(self.standardizer.received(supplied), state, None)[0]
            else:
                latest = upload(known.last_steps(plan.reading(known)), plan.device)
                supplied = torch.cat([latest[:, None], supplied[:, :-1]], 1)
                outputs = self._run_looped(self.standardizer.received(supplied), looped, state)
        watch = ValueWatch(_diverged)
        watch.require(outputs.isfinite(), outputs, "the forecast diverged: it must stay finite", 0, 0)
        watch.read()
        return outputs, single

    @abstractmethod
    def _run_taught(self, signal: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """`run` for a model with feedback, on `signal`: each step's input, then its true output."""

    def _run_looped(self, supplied: Tensor, looped: dict[int, int], state: Tensor) -> Tensor:
        """Run `supplied`, putting output `o` of the step before into channel `looped[o]` from step 1 on."""
        outputs: list[Tensor] = []
        for row in supplied.split(1, dim=1):
            if outputs:
                row = row.clone()
                for output, channel in looped.items():
                    row[..., channel] = outputs[-1][..., output]
            emitted, state = self.run(row, state, None)
            outputs.append(emitted)
        return torch.cat(outputs, 1)

    @abstractmethod
    def _plan(self, chunk_size: int | None = None) -> Plan: ...

    @abstractmethod
    def _to_standardize(self, chunk: Chunk) -> ToStandardize: ...

    def _reader(self, names: Experience) -> Reader:
        sizes = self.input_size, self.output_size
        return Reader(*sizes, self.batch_first, self.feeds_back, names.input_names, names.target_names)

    def _looped_channels(self, loop: Sequence[int | None] | None) -> dict[int, int]:
        return forecasting.looped_channels(self._reader(self._experience), loop)

    def _or_zeros(self, state: Tensor | None, chunk: Chunk) -> Tensor:
        return self.standardizer.mean.new_zeros(len(chunk.input), self.state_size) if state is None else state

    def _run_chunk(self, chunk: Chunk, state: Tensor | None) -> tuple[Tensor, Tensor]:
        run = self.run if chunk.teacher is None else self._run_taught
        return run(self.standardizer.received(chunk.signal), self._or_zeros(state, chunk), chunk.lengths)

    def _predictions(
        self, items: Iterable[tuple[str, Batch, Sequences | None]], plan: Plan, continuous: bool
    ) -> Iterator[Any]:
        """The outputs for each of some (place, batch, teacher)."""
        state, age = None, 0
        for place, batch, teacher in items:
            with blaming(place):
                outputs, state = self._predict(batch, plan, teacher, state, age, keep_state=continuous)
            age += int(batch.input.lengths.min()) * continuous
            yield outputs

    def _predict(
        self,
        batch: Batch,
        plan: Plan,
        teacher: Sequences | None = None,
        state: Tensor | None = None,
        age: int = 0,
        keep_state: bool = False,
    ) -> tuple[Any, Tensor | None]:
        """A batch's outputs in the caller's layout, and the state; `age` is the steps that led to `state`."""
        if state is not None and len(state) != len(batch.input):
            raise ValueError(f"input must continue {len(state)} sequences, got {len(batch.input)}")
        outputs, watch = batch.input.blank(self.output_size, plan.dtype, plan.device), ValueWatch(_diverged)
        inputs = None
        for part, offset in _taught_and_free(batch, teacher):
            # Outputs may be wild while the state settles, as they were in the fit's washout.
            settling = np.full_like(part.washout, max(0, self._experience.washout - age - offset))
            sweep = Sweep(
                replace(part, washout=settling), plan, state, keep_state=keep_state or bool(part.teacher)
            )
            reached = None
            with evaluating(self):
                for chunk in sweep:
                    output, sweep.state = self._run_chunk(chunk, sweep.state)
                    rule, start = "the model diverged: its output must stay finite", offset + chunk.start
                    watch.require(output.isfinite(), output, rule, chunk.group.start, start)
                    outputs.write(chunk.group, start, output)
                    inputs = merged_extremes(inputs, extremes(chunk.input, chunk.step_weights()))
                    if chunk.counted.any():
                        reached = merged_extremes(reached, extremes(chunk.rows(output)[None]))
            watch.read()
            free = self.feeds_back and part.teacher is None
            plausibility.check_output(self._experience, reached, "free run" if free else "open loop")
            state = sweep.final
        plausibility.check_input(self, inputs)
        return outputs.unwrap(), state if keep_state else None

    def _warm_up(self, known: Sequences, state: Tensor | None, plan: Plan) -> Tensor:
        """The state in which a closed loop begins. Without feedback, the last step is left to the loop."""
        sweep = Sweep(Batch.of(known), plan, state, keep_state=True)
        for chunk in sweep:
            counts = np.clip(known.lengths[chunk.group] - 1 - chunk.start, 0, chunk.input.shape[1])
            if self.feeds_back:
                input, teacher = chunk.input.split([self.input_size, self.output_size], 2)
                chunk = replace(chunk, input=input, teacher=teacher)
            elif (counts == counts[0]).all() and counts[0]:
                chunk = replace(chunk, input=chunk.input[:, : counts[0]], lengths=None)
            else:
                chunk = replace(chunk, lengths=upload(torch.from_numpy(counts), plan.device))
            sweep.state = self._run_chunk(chunk, sweep.state)[1]
        return sweep.final

    def _given_state(self, state: Any, batch: int | None, plan: Plan) -> Tensor | None:
        if state is None:
            return None
        like = torch.empty(0, device=plan.device, dtype=plan.dtype)
        state = self._checked_state(
            state.detach().to(like) if isinstance(state, Tensor) else state, batch, like
        )
        if state.is_cpu and not state.isfinite().all():
            raise ValueError("state must be finite, got NaN or infinity")
        return state

    def _require_fitted(self) -> None:
        if not self.fitted:
            raise NotFittedError(f"this {type(self).__name__} is not fitted: call fit() first")
        plausibility.check_settings(self)

    def _require_feedback(self) -> None:
        if not self.feeds_back:
            raise ValueError("teacher must be None: this model does not feed back its output")

    def _require_causal(self, action: str) -> None:
        if not self.causal:
            kind = type(backward_part(self)).__name__
            raise ValueError(f"a model with a {kind} layer cannot {action}: it needs each sequence whole")


def joined(input: Data, teacher: Data) -> Any:
    """Input and teacher side by side; a generator has no input."""
    if input is None:
        return teacher
    if isinstance(input, PackedSequence) and isinstance(teacher, PackedSequence):
        return input._replace(data=joined(input.data, teacher.data))
    if (
        not (isinstance(input, Tensor) and isinstance(teacher, Tensor))
        or input.shape[:-1] != teacher.shape[:-1]
    ):
        got = [
            tuple(part.shape) if isinstance(part, Tensor) else type(part).__name__
            for part in (input, teacher)
        ]
        raise ValueError(f"input and teacher must be tensors with the same steps, got {got[0]} and {got[1]}")
    return torch.cat([input, teacher], -1)


def _taught_and_free(batch: Batch, teacher: Sequences | None) -> list[tuple[Batch, int]]:
    """The steps of a batch that a teacher covers, and then the rest; each with its first step."""
    inputs = batch.input
    if teacher is None:
        return [(batch, 0)]
    if (
        len(teacher) != len(inputs)
        or teacher.steps > inputs.steps
        or (teacher.lengths < np.minimum(inputs.lengths, teacher.steps)).any()
    ):
        raise ValueError(
            f"teacher must cover all steps of the {len(inputs)} input sequences, or equally many first steps "
            f"of each, got {len(teacher)} sequences of {teacher.lengths.min()} to {teacher.steps} steps"
        )
    lengths = np.minimum(inputs.lengths, teacher.steps)
    taught = replace(batch, input=inputs.cut_to(lengths), teacher=teacher.cut_to(lengths))
    free = replace(batch, input=inputs.after(teacher.steps))
    return [(taught, 0), (free, teacher.steps)] if free.input.lengths.any() else [(taught, 0)]
