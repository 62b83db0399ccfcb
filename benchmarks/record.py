"""Storing results with their hardware and versions, and writing tables into the docs."""

import json
import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]


def environment(*packages: str) -> dict[str, Any]:
    """This machine, and the versions of the core packages and of `packages`."""
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    model = re.search(r"model name\s*: (.*)", info)
    installed = {dist.name.lower(): dist.version for dist in reversed(list(metadata.distributions()))}
    return {
        "cpu": model[1] if model else platform.processor(),
        "vectors": next((flag for flag in ("avx512f", "avx2", "asimd") if f" {flag}" in info), None),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "versions": {name: installed.get(name) for name in ("torch", "numpy", "scipy", *packages)},
    }


def described(machine: dict[str, Any]) -> str:
    """An `environment` in words."""
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    hardware = f"{machine['cores']} cores ({machine['cpu']}, {machine['vectors']})"
    return f"The machine has {hardware}. The versions are {versions}."


def store(name: str, results: Any, *packages: str) -> None:
    """Write `benchmarks/results/<name>.json`."""
    path = ROOT / "benchmarks" / "results" / f"{name}.json"
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps({"environment": environment(*packages), "results": results}, indent=1) + "\n")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    )


def write_section(page: str, marker: str, text: str) -> None:
    """Replace what stands between `<!-- marker -->` and `<!-- /marker -->` on a page of the docs."""
    path = ROOT / "docs" / page
    head, opening, rest = path.read_text().partition(f"<!-- {marker} -->")
    _, closing, tail = rest.partition(f"<!-- /{marker} -->")
    if not closing:
        raise ValueError(f"{page} has no section marked {marker}")
    path.write_text(f"{head}{opening}\n\n{text}\n\n{closing}{tail}")
