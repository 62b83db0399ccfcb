"""The progress bar of a fit."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager

from tqdm import tqdm

from torch_esn import _checks
from torch_esn.data.batch import Batch, Chunk
from torch_esn.data.source import Source

_QUIET_SECONDS = 2.0


class _Bar(tqdm):
    monitor_interval = 0  # No thread that outlives the fit.


class Progress:
    """Counts the steps of each pass over a source, in a bar that tqdm draws on standard error.

    Args:
        shown: True, False, or None for a bar only on a terminal, on rank 0, once a pass proves long.
    """

    def __init__(self, shown: bool | None = False, source: Source | None = None, rank: int = 0) -> None:
        self._automatic = shown is None
        on_terminal = getattr(sys.stderr, "isatty", bool)()
        self._shown = on_terminal and rank == 0 if shown is None else _checks.flag("progress", shown)
        self._source = source

    @contextmanager
    def bar(self, label: str) -> Iterator[None]:
        if not self._shown:
            yield
            return
        delay = _QUIET_SECONDS * self._automatic
        self._bar = _Bar(desc=label, unit=" steps", unit_scale=True, miniters=1, delay=delay, leave=not delay)
        self._items = self._steps = 0
        with closing(self._bar):
            yield

    def add_batch(self, batch: Batch) -> None:
        if self._shown and self._source and (expected := self._source.expected_items):
            # A loader's items to come are taken to be like those so far.
            self._items, self._steps = self._items + 1, self._steps + int(batch.input.lengths.sum())
            self._bar.total = self._steps * max(expected, self._items) // self._items

    def add_chunk(self, chunk: Chunk) -> None:
        if self._shown:
            self._bar.update(int(chunk.present.sum()))
