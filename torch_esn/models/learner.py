"""What the shared code for fitting needs of a model."""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol, cast

from torch import Tensor, nn

from torch_esn._component import FORMAT_VERSION
from torch_esn.data.batch import Chunk, Plan
from torch_esn.data.reader import Reader
from torch_esn.models.experience import Experience
from torch_esn.models.standardizer import Standardizer
from torch_esn.readouts import Readout
from torch_esn.reservoirs.layer import Layer
from torch_esn.reservoirs.training import TrainingRun
from torch_esn.storage import fingerprint

ToStandardize = Iterable[tuple[Standardizer, Tensor, Tensor | None]]


class Learner(Protocol):
    """Any model that is fitted to data."""

    standardizer: Standardizer
    _experience: Experience

    @property
    def fitted(self) -> bool: ...

    def children(self) -> Iterator[nn.Module]: ...

    def modules(self) -> Iterator[nn.Module]: ...

    def _reader(self, names: Experience) -> Reader:
        """A reader of this model's data, which expects the columns of `names`."""

    def _plan(self, chunk_size: int | None) -> Plan:
        """How to cut the data."""

    def _to_standardize(self, chunk: Chunk) -> ToStandardize:
        """Each standardizer, with its part of a chunk and the weights of those steps."""


class ReservoirLearner(Learner, Protocol):
    reservoir: Layer
    readout: Readout

    def _learn(self, chunk: Chunk, state: Tensor | None, run: TrainingRun) -> Tensor:
        """Hand a chunk's rows to the readout, and give the state after it."""


def starting_experience(model: Learner) -> Experience:
    """What a fit from scratch keeps: the names of the columns, if a pinned scaling depends on them."""
    seen = model._experience if model.standardizer.calibration == "pinned" else Experience()
    return Experience(seen.input_names, seen.target_names)


def normalize_setting() -> Any:
    """The `normalize` property of a model."""

    def write(model: Any, value: bool) -> None:
        if "standardizer" not in vars(model).get("_modules", ()) or value == model.standardizer.enabled:
            return
        if model._experience.inputs is not None or model.fitted:
            raise AttributeError(
                f"normalize cannot be changed once the {type(model).__name__} has seen data: build a new one"
            )
        model.standardizer.enabled = value
        if hasattr(model, "target_standardizer"):
            model.target_standardizer.enabled = value and model.output_activation == "identity"

    return property(lambda model: model.standardizer.enabled, write, doc="Whether channels are standardised.")


def feature_fingerprint(model: ReservoirLearner) -> dict[str, Any]:
    """All that turns data into the readout's rows, but for the values of the scaling."""
    own = fingerprint.settings(cast(nn.Module, model)) | {"normalize": model.standardizer.enabled}
    return own | fingerprint.of(model.reservoir, "reservoir") | {"format": FORMAT_VERSION}


def fingerprint_of(model: ReservoirLearner) -> dict[str, Any]:
    """All that a fit depends on, but for its data."""
    pinned = model.standardizer.calibration == "pinned"
    scaling = fingerprint.of(model.standardizer, "standardizer") if pinned else {}
    readout = fingerprint.settings(model.readout, "readout.")
    return feature_fingerprint(model) | {"pinned scaling": pinned} | scaling | readout
