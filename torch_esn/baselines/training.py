"""The loop over epochs: validation, early stopping, divergence and progress."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torch_esn import _checks
from torch_esn._warning import blaming, warn
from torch_esn.baselines.trainers import Trainer
from torch_esn.baselines.windows import Window, minibatches, windows
from torch_esn.data.batch import Batch, Plan, Sweep
from torch_esn.data.source import Batches, Source
from torch_esn.models.experience import Experience
from torch_esn.models.model import DivergenceError
from torch_esn.models.progress import Progress

# An error this many times the largest value in the data counts as divergence, though it is finite.
_RUNAWAY = 1e4


@dataclass
class History:
    """What a fit did. Losses are weighted mean squared errors, of standardised targets under `normalize`.

    Attributes:
        train: For each epoch, the loss that was met while the weights changed.
        validation: For each epoch, the loss on the validation data at its end.
        kept_epoch: The model has the weights from after this many epochs; 0 is the start.
        updates: Changes of the weights.
        memory: The working memory of RTRL or EKF, in bytes.
    """

    train: list[float] = field(default_factory=list)
    validation: list[float] = field(default_factory=list)
    kept_epoch: int = 0
    updates: int = 0
    memory: int | None = None


class TrainingProgress(Progress):
    """One bar for a whole training, whose steps are updates."""

    def add_update(self) -> None:
        if self._shown:
            self._bar.update()

    def add_epoch(self, history: History, epochs: int) -> None:
        if self._shown:
            done = len(history.train)
            validation = {"validation": history.validation[-1]} if history.validation else {}
            self._bar.total = history.updates * epochs // done
            self._bar.set_postfix(
                {"epoch": f"{done}/{epochs}", "loss": history.train[-1]} | validation, False
            )


@dataclass
class Training:
    """One fit. The fields are the checked arguments of `Baseline.fit`."""

    trainer: Trainer
    source: Source
    validation: Source | None
    plan: Plan
    epochs: int | None
    window: int | None
    batch_size: int | None
    patience: int | None
    cut: bool
    progress: TrainingProgress
    experience: Experience

    def __post_init__(self) -> None:
        self.network, self.history = self.trainer.network, History()
        self.rng = np.random.default_rng([self.network.seed, 1])
        self.largest_value, self.reserved = 1.0, (0, 0)
        self.start: list[Tensor] = []

    def run(self, first_pass: Batches) -> None:
        """Train, under `no_grad`, and leave the weights to keep, after Ctrl-C and divergence too."""
        name, self.start = type(self.trainer).__name__, self._weights()
        self.best_loss, self.best_epoch, self.best_weights = math.inf, 0, self.start
        try:
            with self.progress.bar(name):
                self._run_epochs(first_pass)
        except FloatingPointError as error:
            self._keep_best()
            kept = f"from after epoch {self.best_epoch}" if self.best_epoch else "that it had before"
            scaling = "" if self.network.standardizer.enabled else ", or use normalize=True"
            raise DivergenceError(
                f"{name} diverged in epoch {len(self.history.train) + 1}: {error}. The model keeps the "
                f"weights {kept}. {self.trainer.steadying}{scaling}"
            ) from None
        except KeyboardInterrupt:
            if self.history.validation or not self._weights_are_finite():
                self._keep_best()
            raise
        if self.validation is not None:
            self._keep_best()

    def warn_if_in_vain(self) -> None:
        """Steps that are too large can also leave a useless model without ever running away."""
        history, remedy = self.history, f"{self.trainer.steadying}, or train for longer"
        if self.validation is not None:
            if not history.kept_epoch:
                problem = "no epoch lowered the validation loss, so the model keeps its starting weights"
                warn(f"{problem}. {remedy}")
        elif len(history.train) > 1 and history.train[-1] > 2 * self.idle_loss > 0:
            problem = (
                f"the last epoch's loss, {history.train[-1]:.3g}, is far above that of a constant output"
            )
            warn(f"{problem}. {remedy}")

    def gained(self) -> bool:
        """Whether the weights that are kept differ from those at the start."""
        return any(
            not torch.equal(old.to(new), new) for old, new in zip(self.start, self._weights(), strict=False)
        )

    def _run_epochs(self, batches: Batches) -> None:
        history, epochs = self.history, self.epochs
        if self.validation is not None:
            self.best_loss = self._validation_loss(self.validation)
        for epoch in itertools.count(1):
            pace = self.trainer.schedule((epoch - 1) / (epochs or 1))
            self.trainer.pace = _checks.number("the factor that schedule gives", pace, 0, above=True)
            before = self._weights()
            history.train.append(self._epoch(batches, check=epoch == 1))
            history.kept_epoch, batches = epoch, self.source
            if self.validation is None:
                # An epoch's loss vouches for the weights that it began with, but not for its last update.
                self._offer(history.train[-1], epoch - 1, before)
            else:
                history.validation.append(self._validation_loss(self.validation))
                self._offer(history.validation[-1], epoch, self._weights())
            epochs = epochs or max(self.trainer.fewest_epochs, -(-self.trainer.updates // history.updates))
            self.progress.add_epoch(history, epochs)
            stale = epoch - self.best_epoch - (self.validation is None)
            if epoch == epochs or (self.patience is not None and stale >= self.patience):
                return

    def _epoch(self, batches: Batches, check: bool) -> float:
        """One pass over the data; its loss."""
        sums, state = np.zeros(3), None
        for place, batch in batches:
            with blaming(place):
                if check:  # before the shuffle, so that an error names the caller's sequence and step
                    self.experience.add_batch(batch)
                    for chunk in Sweep(batch, self.plan):
                        self.experience.add_chunk(chunk)
                for minibatch in self._minibatches(batch):
                    state = self._learn(minibatch, state if self.source.continuous else None, sums)
        if not self._weights_are_finite():
            raise FloatingPointError("its weights left the finite range")
        squares, idle_squares, total = sums.tolist()
        self.idle_loss = _mean("the training data", idle_squares, total)
        return squares / total

    def _minibatches(self, batch: Batch) -> Iterator[Batch]:
        if self.source.continuous:
            return iter([batch])
        as_given = 0 if self.source.loader is None else len(batch.input)
        size = self.batch_size or max(self.trainer.batch_size, as_given)
        # A piece shorter than the window would truncate the gradient sooner than was asked.
        return minibatches(batch, size, self.rng, self.window if self.cut and self.window else math.inf)

    def _learn(self, batch: Batch, state: Tensor | None, sums: np.ndarray) -> Tensor:
        """Go through a minibatch, adding its squared errors, squared targets and weights to `sums`."""
        sequences, longest = len(batch.input), max(1, int(batch.input.lengths.max()))
        steps = min(self.window or longest, longest)
        if state is None:
            self.trainer.restart()
            shape = (sequences, self.network.state_size)
            state = torch.zeros(shape, device=self.plan.device, dtype=self.plan.dtype)
        if sequences > self.reserved[0] or steps > self.reserved[1]:
            self.reserved = (max(sequences, self.reserved[0]), max(steps, self.reserved[1]))
            self.history.memory = self.trainer.reserve(*self.reserved)
        # Each update divides by the mean count of a window, so that a short window's steps weigh no more.
        updates = -(-longest // steps) - int(batch.washout.min()) // steps
        share = updates / max(1, int(batch.counts.sum()) * self.network.output_size)
        for window in windows(self.network, batch, self.plan, steps):
            if not self.source.continuous:  # No final state is needed, and torch's layers are faster so.
                window = window._replace(lengths=None)
            sizes = torch.cat([window.input, window.target], 2).abs().max(), window.weight.sum()
            largest, weight = torch.stack(sizes).tolist()
            self.largest_value = max(self.largest_value, largest)
            if not weight:
                state = self.trainer.observe(window, state)
                continue
            error, state = self.trainer.learn(window, state, share)
            figures = error.abs().max(), window.squares(error), window.squares(window.target)
            worst, squared, idle = torch.stack(figures).tolist()
            if not (worst <= _RUNAWAY * self.largest_value and math.isfinite(squared)):
                raise FloatingPointError(f"an error reached {worst:.3g}, and the loss {squared / weight:.3g}")
            sums += squared, idle, weight
            self.history.updates += 1
            self.progress.add_update()
        return state

    def _validation_loss(self, validation: Source) -> float:
        sums, state = torch.zeros(2, device=self.plan.device, dtype=self.plan.dtype), None
        with blaming("validation"):
            for _, batch in validation:
                sweep = Sweep(batch, self.plan, state, keep_state=validation.continuous)
                for chunk in sweep:
                    window, start = Window.of(self.network, chunk), self.network._or_zeros(sweep.state, chunk)
                    output, sweep.state = self.network._advance(
                        window.input, window.teacher, start, window.lengths
                    )
                    sums.add_(torch.stack([window.squares(window.error(output)), window.weight.sum()]))
                state = sweep.final
        loss = _mean("validation", *sums.tolist())
        return math.inf if math.isnan(loss) else loss

    def _weights(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self.trainer.layout.parameters]

    def _weights_are_finite(self) -> bool:
        return all(parameter.isfinite().all() for parameter in self.trainer.layout.parameters)

    def _offer(self, loss: float, epoch: int, weights: list[Tensor]) -> None:
        if loss < self.best_loss:
            self.best_loss, self.best_epoch, self.best_weights = loss, epoch, weights

    def _keep_best(self) -> None:
        for parameter, best in zip(self.trainer.layout.parameters, self.best_weights, strict=True):
            parameter.copy_(best)
        self.history.kept_epoch = self.best_epoch


def _mean(name: str, squares: float, total: float) -> float:
    if not total:
        raise ValueError(
            f"{name} must have a step that counts, got none: it is empty, all washout, or all of weight 0"
        )
    return squares / total
