"""Files of every format version open, and give the outputs that were stored with them.

`python -m tests.scale.test_formats` writes the folder of a new version. Never rewrite a released one.
"""

import functools
import shutil
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file

from tests.reservoirs.catalogue import LAYERS
from torch_esn import (
    ESN,
    LMS,
    RLS,
    Ensemble,
    IterativeRidge,
    Parallel,
    Reservoir,
    SequenceClassifier,
    Stack,
    baselines,
    load,
    merge_statistics,
    save,
    save_statistics,
)
from torch_esn.storage import files

FORMATS = Path(__file__).parent / "formats"
VERSIONS = pytest.mark.parametrize("folder", [FORMATS / str(n) for n in range(1, files.FORMAT + 1)])
FIT = {"washout": 3, "chunk_size": 12}


def esn(seed=0, **options):
    options = options or {"alpha": 0.1}
    return ESN(Reservoir(2, 6, noise=0.01, seed=seed, dtype=torch.float64), 1, normalize=True, **options)


def assert_as_stored(model, folder, name):
    stored = load_file(folder / "expected.safetensors")
    torch.testing.assert_close(output_of(model, stored["input"]), stored[name], rtol=1e-4, atol=1e-5)


def output_of(model, input):
    if isinstance(model, SequenceClassifier):
        return model.decision_function(input)
    return model.predict(input) if hasattr(model, "predict") else model.eval()(input)[0][:, -1].detach()


def items(stored):
    return list(zip(stored["input"], stored["target"], strict=True))


@VERSIONS
def test_models(folder):
    names = [name for name in load_file(folder / "expected.safetensors") if name not in ("input", "target")]
    assert "esn" in names
    for name in names:
        assert_as_stored(load(folder / f"{name}.safetensors"), folder, name)


@VERSIONS
def test_state_dict(folder):
    model = esn(seed=5)
    model.load_state_dict(load_file(folder / "esn.state_dict"))
    assert_as_stored(model, folder, "esn")


@VERSIONS
def test_statistics(folder):
    assert_as_stored(merge_statistics(esn(), [folder / "esn.statistics"]), folder, "esn")


@VERSIONS
def test_checkpoint(folder, tmp_path):
    model, handed = esn(), []
    accumulate = model.readout.accumulate
    model.readout.accumulate = lambda x, *rest: (handed.append(len(x)), accumulate(x, *rest))
    path = shutil.copy(folder / "esn.checkpoint", tmp_path)
    model.fit(items(load_file(folder / "expected.safetensors")), checkpoint=path, **FIT)
    assert sum(handed) == 17
    assert_as_stored(model, folder, "esn")


def nested(**options):
    members = (Reservoir(2, 3, seed=seed, input_scaling=0.5, dtype=torch.float64) for seed in range(2))
    return ESN(Stack(Ensemble(*members)), 1, normalize=True, **options or {"alpha": 0.1})


def weighted_items(stored):
    return [(input, target, None, torch.linspace(0, 2, 20)) for input, target in items(stored)]


@pytest.mark.parametrize("kind", ["state_dict", "checkpoint", "statistics"])
def test_format_1_with_weights_and_an_ensemble_in_a_stack(kind, tmp_path):
    """It has one readout for all the members, and a scaling that ignores the weights."""
    stored, path = load_file(FORMATS / "1/expected.safetensors"), FORMATS / f"1/nested.{kind}"
    saved, model = load_file(FORMATS / "1/nested.state_dict"), nested()
    want = saved.pop("expected")
    if kind == "state_dict":
        model.load_state_dict(saved)
    elif kind == "checkpoint":
        model.fit(weighted_items(stored), checkpoint=shutil.copy(path, tmp_path), **FIT)
    else:
        merge_statistics(model, [path])
    torch.testing.assert_close(model.predict(stored["input"]), want)


def test_an_ensemble_of_format_1_says_that_it_cannot_be_rescaled_exactly():
    with pytest.warns(UserWarning, match="input_scaling multiplies them"):
        load(FORMATS / "1/ensemble.safetensors").reservoir.rescaled(input_scaling=0.5)


def write(folder):
    folder.mkdir()
    torch.manual_seed(0)
    input = torch.randn(3, 20, 2)
    stored = {"input": input, "target": input.prod(2, keepdim=True).tanh()}
    data = input, stored["target"]
    models = {
        "esn": esn().fit(items(stored), **FIT),
        "rls": esn(readout=RLS).fit(*data),
        "lms": esn(readout=LMS).fit(*data),
        "iterative": esn(readout=functools.partial(IterativeRidge, alpha=0.1)).fit(*data),
        "ensemble": ESN(Ensemble(Reservoir(2, 4), Reservoir(2, 5)), 1).fit(*data),
        "classifier": SequenceClassifier(Reservoir(2, 4), 2, segments=2, alpha=0.1).fit(input, [0, 1, 0]),
        "layers": Parallel(*(LAYERS[name]() for name in LAYERS if name not in ("cell", "own activation"))),
        **{
            kind.lower(): getattr(baselines, kind)(2, 3, 1).fit(*data, epochs=1)
            for kind in ("RNN", "GRU", "LSTM")
        },
    }
    for name, model in models.items():
        save(model, folder / f"{name}.safetensors")
        stored[name] = output_of(model, input).contiguous()
    save_file(stored, folder / "expected.safetensors")
    save_file(models["esn"].state_dict(), folder / "esn.state_dict")
    save_statistics(models["esn"], folder / "esn.statistics")

    class Interrupted(list):
        passes = 0

        def __iter__(self):
            self.passes += 1  # The first is for the scaling.
            yield from self[: 3 if self.passes == 1 else 2]
            if self.passes > 1:
                raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        esn().fit(Interrupted(items(stored)), checkpoint=folder / "esn.checkpoint", checkpoint_every=0, **FIT)


if __name__ == "__main__":
    write(FORMATS / str(files.FORMAT))
