"""Permuted MNIST: a ridge readout from a last state, and three trained networks on one time budget."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks import harness
from examples import deep_hybrid
from torch_esn import Ridge, baselines
from torch_esn.reservoirs import diagonal

UNITS, FEATURES, RECURRENT_UNITS = 1024, 6000, 64
WATCHED = 2000  # The last training digits. The trained networks only plot their accuracy on them.
_MARKS = (0.03, 0.07, 0.12, 0.2, 0.4, 0.7, 1)  # The shares of the budget after which they do.


class Digits(NamedTuple):
    input: Tensor
    labels: Tensor


class Budget(NamedTuple):
    minutes: float
    one_core: bool  # Whether it counts the CPU time of one thread, or else the wall clock with all cores.


def load() -> tuple[Digits, Digits]:
    with np.load(harness.data_file("mnist.npz")) as arrays:
        train, test = (
            Digits(deep_hybrid.permuted(arrays[f"x_{part}"]), torch.tensor(arrays[f"y_{part}"]).long())
            for part in ("train", "test")
        )
    return train, test


@torch.no_grad()
def accuracy(model: Callable[[Tensor], Tensor], digits: Digits) -> float:
    answers = torch.cat([model(part).argmax(1) for part in digits.input.split(250)])
    return 100 * (answers == digits.labels).double().mean().item()


@torch.no_grad()
def readout() -> harness.Results:
    """The test accuracy of ridge on a fixed ReLU layer, whose input is the last state of `diagonal`."""
    torch.manual_seed(0)
    (train, test), reservoir = load(), diagonal(1, UNITS, modulus=(0.999, 0.9999))
    states, unseen = (
        torch.cat([reservoir(part)[1] for part in one.input.split(16)]) for one in (train, test)
    )
    mean = states.mean(0)
    states, unseen = (nn.functional.normalize(one - mean) for one in (states, unseen))
    first, second = states[torch.randint(len(states), (2, FEATURES))]
    layers = {"random": (torch.randn(FEATURES, UNITS), 0.0), "sampled": (first - second, -1.0)}
    train, test = train._replace(input=states), test._replace(input=unseen)
    return {name: _ridge_accuracy(*layer, train, test) for name, layer in layers.items()}


def _ridge_accuracy(weight: Tensor, bias: float, train: Digits, test: Digits) -> float:
    weight = weight / (train.input[:2000] @ weight.T).std(0).clamp(min=1e-6)[:, None]
    ridge = Ridge(len(weight), 10, alpha=len(train.input) / 4000, products="float32")

    def features(states: Tensor) -> Tensor:
        return (states @ weight.T).add_(bias).relu_()

    for states, labels in zip(train.input.split(5000), train.labels.split(5000), strict=True):
        ridge.accumulate(features(states), torch.eye(10)[labels])
    ridge.solve()
    return accuracy(lambda states: ridge(features(states)), test)


class LastOutput(nn.Module):
    """One of our baselines as a classifier of standardised pixels."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.network = getattr(baselines, kind)(1, RECURRENT_UNITS, 10, normalize=False, seed=0)

    def forward(self, pixels: Tensor) -> Tensor:
        return self.network((pixels - 0.13) / 0.31)[0][:, -1]


def trained(kind: str, budget: Budget) -> harness.Results:
    """Train "hybrid", "GRU" or "LSTM" until the budget is spent. The clock stops while it is scored."""
    torch.manual_seed(0)
    torch.set_flush_denormal(True)  # Vanishing gradients would otherwise slow the baselines.
    (train, test), clock = load(), time.process_time if budget.one_core else time.perf_counter
    model, batch = (deep_hybrid.Hybrid(), 128) if kind == "hybrid" else (LastOutput(kind), 32)
    optimiser, seconds, start = deep_hybrid.optimiser_of(model), 60 * budget.minutes, clock()
    front = deep_hybrid.Memory(train.input[:1000]) if kind == "hybrid" else nn.Identity()
    input, curve, seen = front(train.input), [], 0
    watched, prepared = Digits(input[-WATCHED:], train.labels[-WATCHED:]), clock() - start
    for mark in (mark * seconds for mark in _MARKS):
        if mark <= prepared and mark < seconds:
            continue
        model.train()
        while (spent := clock() - start) < mark:
            share = (spent - prepared) / (seconds - prepared)
            optimiser.param_groups[0]["lr"] = deep_hybrid.LEARNING_RATE * min(20 * share + 0.01, 1 - share)
            chosen = torch.randint(len(input) - WATCHED, (batch,))
            optimiser.zero_grad()
            deep_hybrid.loss_of(model(input[chosen]), train.labels[chosen]).backward()
            if kind != "hybrid":
                nn.utils.clip_grad_norm_(model.parameters(), 1)
            optimiser.step()
            seen += batch
        curve.append((spent, accuracy(model.eval(), watched)))
        start = clock() - spent
    return {
        **budget._asdict(),
        "curve": curve,
        "epochs": seen / (len(input) - WATCHED),
        "parameters": sum(parameter.numel() for parameter in model.parameters()),
        "accuracy": accuracy(model, test._replace(input=front(test.input))),
    }
