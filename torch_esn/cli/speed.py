"""`check --speed`: every kernel, launch shape and Gram route, checked and timed on one device."""

import functools
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_esn_kernels import autotune, backends, products, reference, self_check

Kernel = Callable[..., object]
Measure = Callable[[], float]  # checks one contender, and gives the seconds that it takes
Column = Iterator[tuple[str, Measure]]

_PLAIN = "plain torch"
_SECONDS = 100  # No timing starts after this.
_MOST_DENSE_UNITS = 4096  # A larger dense W would take more memory than a check should.
_TOLERANCE = 1e-4  # Against plain torch in float32, whose own long sums are not much better.


class Run(NamedTuple):
    units: int
    fan_in: int
    batch: int
    steps: int

    def __str__(self) -> str:
        return f"{self.units} units, fan-in {self.fan_in}, batch {self.batch}"


class Block(NamedTuple):
    features: int
    rows: int

    def __str__(self) -> str:
        return f"{self.features} features"


class Suite(NamedTuple):
    """What one kind of device is given: narrow, wide, large and dense runs, and blocks for a Gram matrix."""

    runs: list[Run]
    blocks: list[Block]
    shaped_backends: tuple[str, ...] = ()


_SUITES = {
    "cpu": Suite(
        [Run(1000, 10, 1, 256), Run(1000, 10, 64, 16), Run(20_000, 10, 1, 32), Run(500, 500, 16, 16)],
        [Block(256, 4096), Block(1024, 1024)],
    ),
    "cuda": Suite(
        [Run(1000, 10, 1, 512), Run(1000, 10, 1024, 32), Run(20_000, 10, 1, 128), Run(1000, 1000, 16, 64)],
        [Block(256, 16_384), Block(1024, 8192), Block(4096, 2048)],
        ("cuda", "triton"),
    ),
}


@torch.no_grad()
def report(device: torch.device) -> int:
    """Print the times as Markdown tables, and return the exit status."""
    print("\nTimes are in microseconds, for float32 data. In brackets is the speed relative to plain torch.")
    suite, tables = _SUITES[device.type], _Tables()
    tables.show("Gram matrix, a row", [(block, block.rows, _gram(block, device)) for block in suite.blocks])
    for function in self_check.RECURRENT:
        columns = [(run, run.steps, _recurrent(function, run, device)) for run in suite.runs]
        tables.show(f"{function}, a step", columns)
    print("", *tables.failures or ["Every result that was timed agrees with the reference."], sep="\n")
    return int(bool(tables.failures))


class _Tables:
    def __init__(self) -> None:
        self.failures: list[str] = []
        self._deadline = time.monotonic() + _SECONDS

    def show(self, title: str, columns: Iterable[tuple[Run | Block, int, Column]]) -> None:
        """Each column comes with its work, and the steps or rows by which to divide its times."""
        cells: dict[str, dict[str, str]] = defaultdict(dict)
        for work, count, column in columns:
            times = {name: self._timed(measure, f"{title}, {work}, {name}") for name, measure in column}
            for name, seconds in times.items():
                cells[name][str(work)] = _cell(seconds, count, None if name == _PLAIN else times[_PLAIN])
        headings = list(cells[_PLAIN])
        rows = [[name, *(row.get(heading, "") for heading in headings)] for name, row in cells.items()]
        print("", *_markdown([title, *headings], rows), sep="\n", flush=True)

    def _timed(self, measure: Measure, place: str) -> float | str:
        """Seconds, or why there are none."""
        if time.monotonic() > self._deadline:
            return "no time"
        try:
            return measure()
        except torch.OutOfMemoryError:
            return "no memory"
        except Exception as cause:  # report it, and go on to the next
            self.failures.append(f"FAILED {place}: {type(cause).__name__}: {cause}")
            return "FAILED"


def _cell(seconds: float | str, count: int, plain: float | str | None) -> str:
    if isinstance(seconds, str):
        return seconds
    return f"{1e6 * seconds / count:.2f}" + (f" ({plain / seconds:.2f}x)" if isinstance(plain, float) else "")


def _markdown(headings: list[str], rows: list[list[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    for row in (headings, ["-" * width for width in widths], *rows):
        yield "| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |"


def _gram(block: Block, device: torch.device) -> Column:
    trial = products.Trial("auto", block.rows, block.features, torch.float32, device)

    def plain() -> Tensor:
        centred = trial.x - trial.x.mean(0, dtype=torch.float64)
        return centred.mT @ centred

    def measure(name: str) -> float:
        tolerance = self_check.TOLERANCES[torch.float32 if name == "float32" else torch.float64]
        _require_close(trial.error(name), tolerance)
        return autotune.seconds(lambda: trial.run(name), device)

    yield _PLAIN, lambda: autotune.seconds(plain, device)
    yield "auto", lambda: measure(products.select_route("auto", "auto", trial.x).name)
    for name in (*products.ROUTE.options, "float32"):
        if name != "sliced" or products.has_int8_products(device):
            yield name, functools.partial(measure, name)


def _recurrent(function: str, run: Run, device: torch.device) -> Column:
    operands = _operands(run, device)
    arguments = operands.arguments(function)
    if function == "recurrence":  # as a fit calls it: no noise, and only the states are kept
        arguments = (*arguments[:4], None, None, "states")

    @functools.cache
    def expected() -> object:
        return self_check.moved(getattr(reference, function)(*arguments), "cpu", torch.float64)

    def measure(kernel: Kernel) -> float:
        _require_close(self_check.relative_error(kernel(*arguments), expected()), _TOLERANCE)
        return autotune.seconds(lambda: kernel(*arguments), device)

    def measure_rnn() -> float:
        layer = torch.nn.RNN(operands.input.shape[2], run.units, batch_first=True, device=device)
        return autotune.seconds(lambda: layer(operands.input), device)

    yield _PLAIN, lambda: autotune.seconds(lambda: getattr(reference, function)(*arguments), device)
    if function == "recurrence" and run.units <= _MOST_DENSE_UNITS:
        uses_cudnn = operands.input.is_cuda and torch.backends.cudnn.is_acceptable(operands.input)
        yield "torch.nn.RNN (cuDNN)" if uses_cudnn else "torch.nn.RNN", measure_rnn
    yield "auto", lambda: measure(getattr(backends.select("auto", device), function))
    for backend in _SUITES[device.type].shaped_backends:
        for name, kernel in _kernels(backend, function, operands):
            yield name, functools.partial(measure, kernel)


def _kernels(backend: str, function: str, operands: self_check.Example) -> Iterator[tuple[str, Kernel]]:
    """One function of a GPU back end, in each launch shape that takes the operands."""
    network, loop = operands.network, operands.loop if function == "generate" else None
    module = backends.load(backend, network.values.device)
    if isinstance(module, str) or not hasattr(module, function):
        return
    if function not in module.SHAPES_OF:
        yield backend, getattr(module, function)
    for shape in module.SHAPES_OF.get(function, ()):
        fits = network.units <= _MOST_DENSE_UNITS or not shape.dense
        if fits and module.takes(function, shape, network, loop):
            yield f"{backend}, {shape.name}", functools.partial(getattr(module, function), shape=shape)


def _operands(run: Run, device: torch.device) -> self_check.Example:
    """Whatever has a time axis is drawn on the device, where that is quick."""
    example = self_check.example([run.fan_in] * run.units, run.batch, steps=0)
    operands = self_check.moved(example._replace(lengths=None), device, torch.float32)
    generator = torch.Generator(device).manual_seed(0)

    def drawn(like: Tensor) -> Tensor:
        return like.new_empty(run.batch, run.steps, like.shape[2]).uniform_(-0.5, 0.5, generator=generator)

    return operands._replace(
        **{name: drawn(getattr(operands, name)) for name in ("input", "drive", "jitter")}
    )


def _require_close(error: float, tolerance: float) -> None:
    if error > tolerance:
        raise ArithmeticError(f"it differs from the reference by {error:.1e}")
