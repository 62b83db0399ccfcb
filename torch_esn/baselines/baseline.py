"""How a baseline is fitted."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from typing_extensions import Self

from torch_esn import _checks
from torch_esn._component import placement
from torch_esn._rollback import undone_on_error
from torch_esn._warning import blaming
from torch_esn.baselines.network import Network
from torch_esn.baselines.trainers import build_trainer
from torch_esn.baselines.training import History, Training, TrainingProgress
from torch_esn.data.arrays import Data
from torch_esn.data.batch import Plan
from torch_esn.data.items import is_loader
from torch_esn.data.source import Batches, Source
from torch_esn.models import calibration, plausibility
from torch_esn.models.learner import starting_experience
from torch_esn.models.model import DivergenceError
from torch_esn.readouts.rows import learning
from torch_esn_kernels import compute_dtype
from torch_esn_kernels.precision import without_autocast


class Baseline(Network):
    """A recurrent network with all its weights trained by their derivatives, and the calls of an `ESN`.

    The common part of `RNN`, `GRU` and `LSTM`. With u the input, x the last layer and y the output,

        x[t] = cell([u[t]; y[t-1]], x[t-1]),    y[t] = g(W_out [u[t]; x[t]] + b)

    where y[t-1] needs `feedback`, and the second u[t] needs `include_input`.

    Args:
        input_size: Input channels; 0 for a generator, which has feedback alone.
        hidden_size: Units in each layer.
        output_size: Channels of the target.
        num_layers: Recurrent layers, each on the one before.
        bias: Whether units and outputs have biases.
        feedback: Whether the first layer reads the previous output.
        include_input: Whether the readout sees the input beside the units.
        output_activation: The g above: "identity" or "tanh".
        normalize: Whether to standardise each input channel, and each target channel unless g is tanh, by
            the training data. Outputs stay in the target's units.
        batch_first: Whether batches are `(batch, time, features)` or `(time, batch, features)`.
        seed: Fixes the starting weights on every device, and the order of the data. Without one,
            `torch.manual_seed` does.

    Attributes:
        recurrent: torch's own layer.
        readout: A `torch.nn.Linear`.
        history: The `History` of the last fit.

    Examples:
        >>> input = torch.rand(500, 1)
        >>> model = GRU(1, 8, 1, seed=0).fit(input, input.roll(1, 0), epochs=20)
        >>> model.history.train[-1] < model.history.train[0] / 2
        True
    """

    history: History | None = None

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
        method: str = "bptt",
        epochs: int | None = None,
        window: int | Literal["auto"] | None = "auto",
        batch_size: int | None = None,
        validation: Any = None,
        patience: int | None = None,
        teacher_forcing: bool = True,
        warm_start: bool = False,
        **options: Any,
    ) -> Self:
        """Minimise the mean squared error, starting afresh from the weights that `seed` gives.

        The arguments up to `progress` are those of `ESN.fit`. Frozen parameters keep their values. Bad
        input leaves the model as it was; Ctrl-C keeps what has been learned.

        Args:
            method: "bptt", backpropagation through time; "rtrl", real-time recurrent learning; or "ekf",
                the extended Kalman filter. For P weights and a state of S numbers, RTRL holds about
                3 S P numbers for each sequence of a minibatch, and the full EKF P² in float64.
            epochs: Passes over the data. By default enough for 600, 2000 or 500 updates, by method, and
                at least 4, 4 or 1.
            window: Steps for each update, and so the depth to which BPTT is truncated; the state carries
                over. None takes sequences whole. By default 32, 1 or 1.
            batch_size: Sequences for each update. With fewer at hand, long ones are cut into pieces that
                overlap by the washout, and by at least 32 steps; 1 never cuts. By default 16, 4 or 8, or
                all of a loader's item if that is more.
            validation: A tuple `(input, target[, lengths[, sample_weight]])` or a loader. The fit then keeps
                the weights that did best on it. Its washout is the longest of the training data.
            patience: Stop after this many epochs with no new lowest loss, on `validation` if there is any.
            teacher_forcing: If False, a model with feedback runs on its own output while it learns.
            warm_start: Go on from the present weights and scaling.
            **options: For "bptt" and "rtrl": `optimizer`, a torch optimiser or a class or function that
                makes one from the parameters (Adam); `lr` (0.01, or a given optimiser's own); `clip`, the
                largest norm of a gradient, or None (1); `schedule`, "cosine" or "constant" or a function
                from the share of epochs done to a factor on `lr` ("cosine").
                For "ekf": `lr`, the η of Jaeger (2002, eq. 5.10), with infinity for eq. 5.9 (1);
                `schedule` ("constant"); `covariance`, the diagonal of P at the start (0.1); `process_noise`
                (1e-5); `decoupled`, for one block of P per unit (False); `depth`, the steps that its
                derivatives are backpropagated through, or None for those of RTRL (20).

        Raises:
            DivergenceError: If the loss runs away. The model keeps the best weights so far.
            MemoryError: If RTRL or EKF would need more memory than is free.
        """
        forced = _checks.flag("teacher_forcing", teacher_forcing)
        if not forced and (not self.feeds_back or teacher is not None):
            raise ValueError("teacher_forcing=False needs a model with feedback=True, and no teacher")
        fresh = not _checks.flag("warm_start", warm_start)
        experience = starting_experience(self) if fresh else self._experience.copy()
        reader = self._reader(experience)
        reader.forced = forced
        source = Source(
            reader,
            input,
            target,
            washout=washout,
            lengths=lengths,
            sample_weight=sample_weight,
            teacher=teacher,
            continuous=continuous,
        )
        epochs, batch_size, patience = (
            count if count is None else _checks.integer(name, count)
            for name, count in {"epochs": epochs, "batch_size": batch_size, "patience": patience}.items()
        )
        if not source.repeatable and epochs not in (None, 1):
            raise ValueError(f"epochs must be 1 with a one-shot iterator (pass a loader), got {epochs}")
        if source.continuous and batch_size is not None:
            raise ValueError(f"batch_size must be None with continuous=True, got {batch_size}")
        trainer = build_trainer(method, self, options)
        steps = trainer.window if isinstance(window, str) and window == "auto" else window
        steps = None if steps is None else _checks.integer("window", steps)
        trainer.reserve(1, 1)
        plan = self._plan(chunk_size)
        training = Training(
            trainer,
            source,
            None if validation is None else _validation_source(source, validation),
            plan._replace(dtype=compute_dtype(plan.dtype)),
            epochs if source.repeatable else 1,
            steps,
            batch_size,
            patience,
            cut=forced,  # Nothing would tell a free-running piece its phase.
            progress=TrainingProgress(progress, source, rank=0),
            experience=experience,
        )
        self._train(training, plan, fresh)
        plausibility.check_fit(self)
        training.warn_if_in_vain()
        return self

    def calibrate(
        self, input: Data, target: Data = None, *, lengths: Data = None, sample_weight: Data = None
    ) -> Self:
        """Fix the scaling of `normalize` from input and target, or a loader, for all later fits.

        Do so before a training loop of your own, or a fit from a one-shot iterator, which would take the
        scaling from its first item.
        """
        calibration.pin(self, input, target, lengths, sample_weight, needs_target=True)
        return self

    def _train(self, training: Training, plan: Plan, fresh: bool) -> None:
        """Run a training, all or nothing, except that an early end keeps what it has gained."""
        source, was_fitted, early_end = training.source, self.fitted, None
        first_pass: Batches = source
        try:
            with undone_on_error(self), learning():
                scaling = self.standardizer
                if scaling.enabled and scaling.calibration != "pinned" and (fresh or not was_fitted):
                    sample, first_pass = source.sample()
                    calibration.calibrate(self, sample, plan, partial=not source.repeatable)
                if fresh:
                    self.reset_parameters()
                try:
                    with self._ready_to_learn():
                        training.run(first_pass)
                except (DivergenceError, KeyboardInterrupt) as error:
                    if not training.gained() and (was_fitted or isinstance(error, KeyboardInterrupt)):
                        raise
                    early_end = error
                names = {name: getattr(source.reader, name) for name in ("input_names", "target_names")}
                self.history, self._learned = training.history, True
                self._experience = replace(training.experience, **names)
        finally:
            self.recurrent.flatten_parameters()
        if early_end is not None:
            raise early_end

    @contextmanager
    def _ready_to_learn(self) -> Iterator[None]:
        """Compute in float32 at least, and in training mode, without which cuDNN has no backward pass."""
        (device, dtype), was_training = placement(self), self.recurrent.training
        try:
            self.to(compute_dtype(dtype)).recurrent.train()
            with without_autocast(device):
                yield
        finally:
            self.to(dtype).recurrent.train(was_training)


def _validation_source(source: Source, validation: Any) -> Source:
    washout = source.washout.tolist() if isinstance(source.washout, torch.Tensor) else source.washout
    shared: dict[str, Any] = {"washout": np.max(washout), "continuous": source.continuous}
    if isinstance(validation, Iterator):
        raise ValueError("validation is read after every epoch: pass a tuple or a loader, not an iterator")
    if not isinstance(validation, tuple) and is_loader(validation):
        return Source(source.reader, validation, **shared)
    if not isinstance(validation, tuple | list) or not 2 <= len(validation) <= 4:
        raise TypeError(
            "validation must be (input, target[, lengths[, sample_weight]]) or a loader, "
            f"got a {type(validation).__name__}"
        )
    named = dict(zip(("input", "target", "lengths", "sample_weight"), validation, strict=False))
    with blaming("validation"):
        return Source(source.reader, **named, **shared)
