"""The package must not depend on any private name of torch, nor on the newest Python."""

import ast
import datetime
import importlib.util
import pkgutil
import re
from pathlib import Path

import pytest
import torch
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import torch_esn
import torch_esn_kernels
from torch_esn import ESN, Reservoir
from torch_esn_kernels import compat, cpu

MODULES = {
    path: path.read_text("utf-8")
    for package in (torch_esn, torch_esn_kernels)
    for path in Path(package.__file__).parent.rglob("*.py")
}
SOURCE = MODULES.pop(Path(compat.__file__))
LOOKED_UP = re.findall(r'_find\(\s*"([\w.]+)"', SOURCE)


@pytest.fixture
def hide(monkeypatch):
    """Makes `compat` what it would be on a torch without the given names."""

    def without(*names):
        spec = importlib.util.find_spec(compat.__name__)
        bare = importlib.util.module_from_spec(spec)
        last_parts = {name.rpartition(".")[2] for name in names}
        bare.hasattr = lambda owner, part: part not in last_parts and hasattr(owner, part)
        spec.loader.exec_module(bare)
        assert {f"torch.{name}" for name in names} <= set(bare.MISSING)
        for name, value in vars(bare).items():
            if name in vars(compat) and not name.startswith("__"):
                monkeypatch.setattr(compat, name, value)

    return without


def answers():
    series = torch.arange(80.0, dtype=torch.float64).sin()[:, None]
    reservoir = Reservoir(1, 12, seed=0, dtype=torch.float64)
    model = ESN(reservoir, 1, alpha=1e-2).fit(series[:-1], series[1:])
    states, state = reservoir(series)
    leaf = series.clone().requires_grad_()
    return (
        states,
        reservoir(series[:1], state),
        reservoir(series[:1], torch._efficientzerotensor(12, dtype=torch.float64)),
        reservoir(series.expand(2, -1, -1), lengths=[3, 9]),
        model.forecast(series, 5),
        torch.autograd.grad(reservoir(leaf)[0].sum() + reservoir(leaf[:1], state)[0].sum(), leaf),
    )


@pytest.mark.parametrize("names", [*([name] for name in LOOKED_UP), LOOKED_UP], ids=[*LOOKED_UP, "all"])
def test_fallbacks_give_the_same_answers(hide, names):
    expected = answers()
    hide(*names)
    torch.testing.assert_close(answers(), expected, rtol=0, atol=1e-12)


def test_fallbacks_refuse_and_heed_the_same_things(hide):
    hide(*LOOKED_UP)
    input = torch.ones(4, 1)
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match="no forward-mode derivatives"):
        Reservoir(1, 5, backend="cpu")(forward_ad.make_dual(input, input))
    states, _ = checkpoint(Reservoir(1, 5, noise=0.1), input.clone().requires_grad_(), use_reentrant=False)
    with pytest.raises(RuntimeError, match="would redraw the noise"):
        states.sum().backward()
    with pytest.raises(RuntimeError, match="too long"):
        compat.assert_async(torch.tensor(False), "too long")
    series = torch.rand(31, 1)
    model = ESN(Reservoir(1, 5), 1, alpha=1.0).fit(series[:-1], series[1:])
    model.readout.register_forward_hook(lambda *call: 0 * call[2])
    assert not model.forecast(input, 3).any()


def test_a_step_stays_short_without_the_dlpack_exchange(hide, monkeypatch):
    hide("Tensor.__dlpack_c_exchange_api__")
    reservoir, input, state = Reservoir(2, 20), torch.randn(3, 2, 2), torch.randn(3, 20)
    expected = reservoir(input, state)[0][:, :1]
    with pytest.raises(ValueError, match="input must be on cpu"):
        reservoir(input[:, :1].to("meta"), state)
    monkeypatch.delattr(cpu, "recurrence")
    assert torch.equal(reservoir(input[:, :1], state)[0], expected)


def test_a_subclass_in_our_name_does_not_hinder_saving(tmp_path):
    """Old releases of `torch.export` make such classes."""
    proxy = type("Reservoir", (Reservoir,), {"__module__": Reservoir.__module__})
    torch_esn.save(ESN(Reservoir(1, 5), 1), tmp_path / "model")
    assert type(torch_esn.load(tmp_path / "model").reservoir) is Reservoir is not proxy


def test_no_other_module_uses_a_private_name_of_torch():
    private = re.compile(r"\btorch(\.\w+)*\._[a-zA-Z]\w*|from torch(\.\w+)* import [^\n]*\b_\w+")
    assert len(MODULES) > 100
    assert not {path.name: found[0] for path, text in MODULES.items() if (found := private.search(text))}


def test_no_module_needs_more_than_python_3_10():
    """A quick look for the usual slips. `make oldest` is the real check."""
    newer = re.compile(
        r"from typing import .*\b(Self|Never|assert_never|NotRequired|Required|Unpack|override|TypeIs)\b"
        r"|datetime\.UTC|import tomllib|\bStrEnum\b|itertools\.batched|\.add_note\("
    )
    assert not {path.name: found[0] for path, text in MODULES.items() if (found := newer.search(text))}
    for text in MODULES.values():
        ast.parse(text, feature_version=(3, 10))


def test_every_module_imports():
    left_out = "__main__|libpersistent|triton|aeon|sktime"  # The last three need extras.
    for package in (torch_esn, torch_esn_kernels):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not re.search(left_out, module.name):
                assert importlib.import_module(module.name)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2024-03-05", "2024-03-05T00:00:00"),
        ("20240305", "2024-03-05T00:00:00"),
        ("2024-03-05 06:07", "2024-03-05T06:07:00"),
        ("2024-03-05T06:07:08Z", "2024-03-05T06:07:08+00:00"),
        ("20240305T060708Z", "2024-03-05T06:07:08+00:00"),
        ("2024-03-05T06:07:08.5-0330", "2024-03-05T06:07:08.500000-03:30"),
        ("2024-03-05T06:07:08,123456789+01", "2024-03-05T06:07:08.123456+01:00"),
        ("2024-03-05T06:07+05:45", "2024-03-05T06:07:00+05:45"),
    ],
)
def test_iso_times_read_alike_on_every_python(text, expected):
    assert datetime.datetime.isoformat(compat.parse_iso_time(text)) == expected
