"""The examples in docstrings run, with the package's public names at hand, and give what they show."""

import doctest
import importlib
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_esn

PACKAGE = Path(torch_esn.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text()
]


@pytest.mark.parametrize("name", MODULES)
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = vars(torch_esn.baselines) | vars(torch_esn) | {"torch": torch, "nn": torch.nn, "np": np}
    results = doctest.testmod(importlib.import_module(name), extraglobs=names)
    assert results.attempted and not results.failed
