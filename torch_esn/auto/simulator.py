"""Models of dynamical systems with nothing to tune."""

from typing import Any, Literal, cast

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn import _checks
from torch_esn._component import Component, Settings
from torch_esn._warning import warn
from torch_esn.auto.engine import _isolated
from torch_esn.auto.plant import Plant
from torch_esn.auto.recordings import Form, Recordings, channel_names
from torch_esn.data.arrays import Data
from torch_esn.models import NotFittedError
from torch_esn.storage import blueprint

_FEWEST_STEPS, _SHORTEST_RECORDING = 40, 5
_UNEXPLAINED = 0.9  # A validation error, in standard deviations, that is hardly better than the mean's.


class Simulator(Component):
    """Learns how a system's outputs follow from its inputs, and then simulates it from inputs alone.

    Use it when you have recordings of a plant and want to know what other inputs would do. To continue a
    series, use `Forecaster`. It tries about sixty echo state networks, scores each by free runs on blocks of
    time that its fit left out, and combines the best. Print it to see what it chose, and how well that did.

    A recording is an array or tensor `(time,)` or `(time, channels)`, or a pandas or polars series or frame,
    in any units, at even steps. Several are a list of those, or an array `(recordings, time, channels)`.

    Args:
        hidden_size: The units of each member; "auto" lets them grow, up to 768, while that helps.
        seed: Fixes the search and the reservoirs.
        device: Where the reservoirs run and the readouts are fitted, in float64; by default the CPU.

    Example:
        >>> import numpy as np
        >>> from scipy.signal import lfilter
        >>> from torch_esn.auto import Simulator
        >>> valve = np.random.default_rng(0).uniform(0, 1, 400)
        >>> level = lfilter([0.2], [1, -0.8], valve**2)
        >>> model = Simulator(hidden_size=30).fit(valve[:300], level[:300])
        >>> simulated = model.predict(valve[300:], initial=level[300:350])
        >>> bool(abs(simulated - level[300:]).max() < 0.01)
        True
    """

    _place: Tensor
    _adopted = ("hidden_size", "seed", "_fitted")

    def __init__(
        self,
        *,
        hidden_size: int | Literal["auto"] = "auto",
        seed: int | None = 0,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        automatic = isinstance(hidden_size, str) and _checks.choice("hidden_size", hidden_size, ["auto"])
        self.hidden_size = automatic or _checks.integer("hidden_size", hidden_size)
        self.seed = _checks.seed(seed)
        self.plant: Plant | None = None
        # What rebuilds the plant, and the forms of the fitted data, as JSON values.
        self._fitted: dict[str, Any] | None = None
        self.register_buffer("_place", torch.empty(0, device=device or "cpu"), persistent=False)

    @property
    def rmse_(self) -> np.ndarray:
        """The error of each output's free runs on the held-out blocks, in its own units."""
        plant = self._plant()
        return np.array(plant.errors) * plant.output.scale.cpu().numpy()

    def fit(self, input: Data, output: Data) -> Self:
        """Learn from a recording or several. Row t of `output` may depend on `input` up to its row t."""
        with _isolated():
            inputs, outputs = Recordings("input", input), Recordings("output", output)
            _check_pairs(inputs, outputs)
            outputs.warn_if_misaligned(inputs)
            data = [[rows.to(self._place.device) for rows in part.values] for part in (inputs, outputs)]
            hidden_size = None if self.hidden_size == "auto" else int(self.hidden_size)
            plant = Plant.fitted(data[0], data[1], hidden_size, self.seed)
        names = channel_names(outputs.form, "output", plant.output.channels)
        for name, error in zip(names, plant.errors, strict=True):
            if error > _UNEXPLAINED:
                warn(
                    f"the inputs explain little of {name}: held-out free runs miss it by {error:.0%} of its "
                    "standard deviation. Check that the rows line up, that no input is missing, and that the "
                    "recording is at least eight times as long as any dead time"
                )
        self._fitted = {"plant": blueprint.describe(plant), "input": inputs.form, "output": outputs.form}
        self.plant = plant
        return self

    def predict(self, input: Data, initial: Data = None) -> Data:
        """The free run: a row of outputs for each row of `input`, in the same kind of object.

        Args:
            input: A recording of the inputs, or several.
            initial: The first rows of the outputs, for each recording. They set the state, and come back as
                they are. Without them, it starts from states that the fitted data had at such an input.
        """
        plant, (of_input, of_output) = self._plant(), self._forms()
        with _isolated():
            inputs = Recordings("input", input, of_input.names, plant.input.channels)
            starts = [torch.empty(0, plant.output.channels, dtype=torch.float64)] * len(inputs.values)
            if initial is not None:
                given = Recordings("initial", initial, of_output.names, plant.output.channels)
                _check_starts(inputs, starts := given.values)
                given.warn_if_misaligned(inputs)
            outputs = list(map(plant, inputs.values, starts))
            if inputs.form.dtype not in (None, of_input.dtype):  # The user has changed precision.
                of_output = of_output._replace(dtype=inputs.form.dtype)
            return inputs.answer(outputs, of_output)

    forward = predict

    def __repr__(self) -> str:
        head = f"Simulator(hidden_size={self.hidden_size!r}, seed={self.seed})"
        if self.plant is None:
            return head
        channels = self.plant.input.channels, self.plant.output.channels
        names = map(channel_names, self._forms(), ("input", "output"), channels)
        return f"{head}\n{self.plant.account(*names)}"

    def _plant(self) -> Plant:
        if self.plant is None:
            raise NotFittedError("this Simulator is not fitted: call fit() first")
        return self.plant

    def _forms(self) -> tuple[Form, Form]:
        assert self._fitted is not None
        return Form(*self._fitted["input"]), Form(*self._fitted["output"])

    def _prepare_load(self, settings: Settings, tensors: dict[str, Tensor]) -> None:
        if settings:
            fitted = settings["_fitted"]
            with _isolated():
                plant = blueprint.build(fitted["plant"]).to(self._place.device) if fitted else None
            self.plant = cast("Plant | None", plant)


def _check_pairs(inputs: Recordings, outputs: Recordings) -> None:
    if len(outputs.values) != len(inputs.values):
        raise ValueError(
            f"output must hold {len(inputs.values)} recordings, as input does, got {len(outputs.values)}"
        )
    for label, input, output in zip(outputs.labels, inputs.values, outputs.values, strict=True):
        if len(output) != len(input):
            raise ValueError(f"{label} must have {len(input)} rows, as its input does, got {len(output)}")
        if len(input) < _SHORTEST_RECORDING:
            raise ValueError(
                f"{label} must have at least {_SHORTEST_RECORDING} steps, got {len(input)}: time runs down "
                "the rows, and a list holds whole recordings"
            )
    if (steps := sum(map(len, inputs.values))) < _FEWEST_STEPS:
        raise ValueError(f"input must have at least {_FEWEST_STEPS} steps to learn from, got {steps}")


def _check_starts(inputs: Recordings, starts: list[Tensor]) -> None:
    if len(starts) != len(inputs.values):
        raise ValueError(
            f"initial must hold {len(inputs.values)} recordings, as input does, got {len(starts)}"
        )
    for label, input, start in zip(inputs.labels, inputs.values, starts, strict=True):
        if len(start) > len(input):
            raise ValueError(f"initial must have at most the {len(input)} rows of {label}, got {len(start)}")
