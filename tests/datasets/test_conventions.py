import pytest
import torch

from torch_esn import datasets

CHANNELS = {
    "delay_line": [1, 4],
    "henon": [2],
    "kuramoto_sivashinsky": [128],
    "lorenz": [3],
    "mackey_glass": [1],
    "narma": [1, 1],
    "rossler": [3],
    "sine": [1],
    "switch": [20, 20],
    "timer": [2, 1],
    "tunable_sine": [1, 1],
}
every_generator = pytest.mark.parametrize("name", datasets.__all__)


def parts(name, steps=200, **options):
    result = getattr(datasets, name)(steps, **options)
    return result if isinstance(result, tuple) else (result,)


def joined(name, **options):
    return torch.cat(parts(name, **options), -1)


@every_generator
def test_shapes_and_dtypes(name):
    assert [(part.shape, part.dtype) for part in parts(name, 1)] == [
        ((1, n), torch.float32) for n in CHANNELS[name]
    ]
    batch = parts(name, 7, batch=1, dtype=torch.float64)
    assert [(part.shape, part.dtype) for part in batch] == [
        ((1, 7, n), torch.float64) for n in CHANNELS[name]
    ]


@every_generator
def test_a_seed_fixes_each_sequence_whatever_the_batch_and_dtype(name):
    first, second = joined(name, batch=2, seed=3, dtype=torch.float64).float()
    assert torch.equal(joined(name, seed=3), first)
    assert not torch.equal(second, first)
    assert not any(torch.equal(joined(name, seed=4), sequence) for sequence in (first, second))


@every_generator
def test_without_a_seed_torch_decides(name):
    torch.manual_seed(5)
    first, second = joined(name), joined(name)
    torch.manual_seed(5)
    assert torch.equal(joined(name), first)
    assert not torch.equal(second, first)


@every_generator
@pytest.mark.parametrize(
    "options", [{"steps": 0}, {"steps": 2.5}, {"batch": 0}, {"seed": -1}, {"dtype": torch.int64}], ids=str
)
def test_bad_common_arguments_are_named(name, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        parts(name, **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("narma", {"order": 20}),
        ("narma", {"switch_every": 100}),
        ("narma", {"switch_every": 0, "bounded": True}),
        ("narma", {"on_divergence": "clip"}),
        ("mackey_glass", {"tau": 17.5}),
        ("mackey_glass", {"substeps": 0}),
        ("lorenz", {"dt": 0}),
        ("kuramoto_sivashinsky", {"length": 0}),
        ("kuramoto_sivashinsky", {"antidiffusion": 3}),
        ("rossler", {"transient": -1}),
        ("henon", {"a": float("nan")}),
        ("sine", {"period": 0}),
        ("delay_line", {"delays": []}),
        ("delay_line", {"delays": [3, -1]}),
        ("tunable_sine", {"max_period": 3}),
        ("timer", {"rate": 2}),
        ("switch", {"rate": 0.1, "every": 5}),
        ("switch", {"every": 0}),
    ],
)
def test_bad_options_are_named(name, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        parts(name, **options)
