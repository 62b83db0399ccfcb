"""What accuracy benchmarks share: real data, parts that are run and stored one by one, and measurement."""

import argparse
import json
import multiprocessing
import os
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks import record

Results = dict[str, Any]
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def data_file(name: str) -> Path:
    """A file of the folder that TORCH_ESN_DATA names."""
    path = Path(os.environ.get("TORCH_ESN_DATA", ""), name)
    if not path.is_file():
        raise SystemExit(f"{path} was not found: set TORCH_ESN_DATA to a folder that holds {name}")
    return path


def stored(name: str, parts: Sequence[str]) -> dict[str, Results]:
    """The results of each part of a benchmark that has been run."""
    paths = {part: record.ROOT / "benchmarks" / "results" / f"{name}-{part}.json" for part in parts}
    return {part: json.loads(path.read_text())["results"] for part, path in paths.items() if path.exists()}


def main(
    name: str,
    description: str | None,
    parts: Mapping[str, Callable[[], Results]],
    report: Callable[[dict[str, Results]], dict[str, str]],
    packages: Sequence[str] = (),
    all_cores: Collection[str] = (),
) -> None:
    """Run and store the parts that the command line names, then report on all that are stored.

    Each part runs in a new process, on one thread unless `all_cores` names it. `report` gives the text of
    each marked section of `docs/<name>.md`.
    """
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts), help="all by default")
    for part in parser.parse_args().parts:
        print(f"Running {part}", flush=True)
        record.store(f"{name}-{part}", alone(parts[part], all_cores=part in all_cores), *packages)
    for marker, text in report(stored(name, list(parts))).items():
        print(f"\n{text}")
        record.write_section(f"{name}.md", marker, text)


def alone(work: Callable[..., Any], *arguments: Any, all_cores: bool = False) -> Any:
    """What `work` returns in a new process, where nothing is warm or cached, on one thread or all cores."""
    environment = {key: value for key, value in os.environ.items() if key not in _THREAD_LIMITS}
    if not all_cores:
        environment |= dict.fromkeys(_THREAD_LIMITS, "1")
    with (
        mock.patch.dict(os.environ, environment, clear=True),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(work, *arguments).result()


def measured(work: Callable[[], Any]) -> Results:
    """The seconds that `work` takes, and how far it raises this process's memory at most. It needs Linux."""
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, start = _memory("VmRSS"), time.perf_counter()
    work()
    return {"seconds": time.perf_counter() - start, "added_bytes": _memory("VmHWM") - before}


def _memory(field: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])
