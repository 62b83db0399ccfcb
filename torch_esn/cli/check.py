"""Print versions, and compare each back end with the reference on every device."""

import argparse
import importlib.metadata
import platform
from collections.abc import Iterator
from types import ModuleType

import torch

import torch_esn
from torch_esn.cli import speed
from torch_esn_kernels import backends, products, self_check


def add_arguments(parser: argparse.ArgumentParser) -> None:
    summary = "time each kernel, launch shape and Gram route instead: on the first GPU, or else on the CPU"
    parser.add_argument("--speed", action="store_true", help=summary)


def run(arguments: argparse.Namespace) -> int:
    print(f"torch_esn {torch_esn.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{name} {_version(name)}" for name in ("torch", "triton", "numpy", "scipy")))
    return _speed() if arguments.speed else _check()


def _speed() -> int:
    cpu, *others = _devices()
    device, description = next((found for found in others if found[0].type == "cuda"), cpu)
    print(f"\n{device}: {description}")
    return speed.report(device)


def _check() -> int:
    limits = ", ".join(f"{limit:g} in {_name(dtype)}" for dtype, limit in self_check.TOLERANCES.items())
    print(f"Errors are relative to the reference in float64 on the CPU. Limits: {limits}.")
    failures = 0
    for device, description in _devices():
        print(f"\n{device}: {description}")
        for name in backends.BACKENDS[1:]:
            module = backends.load(name, device)
            if isinstance(module, str):
                print(f"  {name:<10} unavailable: {module}")
                continue
            passed, text = _agreement(module, device)
            failures += not passed
            print(f"  {name:<10} {'ok' if passed else 'FAILED'}{_note(name, module)}: {text}", flush=True)
    print(f"\nFailures: {failures}." if failures else "\nEvery available back end agrees with the reference.")
    return int(failures > 0)


def _devices() -> Iterator[tuple[torch.device, str]]:
    yield torch.device("cpu"), f"{platform.machine()}, threads: {torch.get_num_threads()}"
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        card = torch.cuda.get_device_properties(index)
        runtime = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        yield (
            torch.device("cuda", index),
            f"{card.name}, {card.multi_processor_count} multiprocessors, {runtime}",
        )
    if torch.backends.mps.is_available():
        yield torch.device("mps"), "Apple GPU"


def _agreement(module: ModuleType, device: torch.device) -> tuple[bool, str]:
    """Whether every function of a back end is within its limits, and the worst error in each dtype."""
    functions = [
        name
        for name in (*self_check.RECURRENT, *self_check.POOLED, self_check.CIRCUIT, *self_check.GRAM)
        if hasattr(module, name)
    ]
    if "sliced_update" in functions and not products.has_int8_products(device):
        functions.remove("sliced_update")
    cases = [(function, False) for function in functions]
    if device.type != "cpu" or not hasattr(module, "SHAPES_OF"):  # A stand-in for a GPU would take too long.
        cases += [
            (function, True) for function in functions if function in (*self_check.RECURRENT, "pooled_sums")
        ]
    worst = []
    for dtype in self_check.TOLERANCES:
        if device.type == "mps" and dtype == torch.float64:
            continue
        errors = []
        for function, carries in cases:
            try:
                errors.append(self_check.error(module, function, device, dtype, None, carries))
            except Exception as cause:  # report it, and go on to the next back end
                return False, f"{function} in {_name(dtype)} raised {type(cause).__name__}: {cause}"
            if errors[-1] > self_check.tolerance(function, dtype):
                return False, f"{function} in {_name(dtype)} is off by {errors[-1]:.1e}"
            if function == "narrow_update":  # Its error is float32's in every dtype.
                errors.pop()
        if module is backends.load("cpu", device) and (
            failure := products.Trial("cpu", 300, 70, dtype, device).failure("float64")
        ):
            return False, f"the Gram kernel in {_name(dtype)} failed: {failure}"
        worst.append(f"{max(errors):.1e} in {_name(dtype)}")
    return True, ", ".join(worst)


def _note(name: str, module: ModuleType) -> str:
    if name == "cpu":
        return f" ({module.instruction_set()})"
    return " (interpreted)" if name == "triton" and module.launch.INTERPRETED else ""


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")
