"""Reading a loader ahead of its consumer."""

import queue
import threading
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from torch_esn import _checks
from torch_esn.data import mapped
from torch_esn.data.arrays import column_names, named

_END = object()
_LARGEST_MAPPED_COPY = 2**28  # bytes
_PATIENCE = 0.5  # seconds


def prefetch(loader: Iterable, depth: int = 2) -> Iterable:
    """The same items in the same order, read by a background thread while the model works on earlier ones.

    Use it for a generator or dataset that waits for a disk or a network. A `DataLoader` with workers reads
    ahead already. Arrays and tensors are copied, so the loader may reuse its buffers.

    Args:
        loader: Any iterable. Its errors reach the consumer in their turn.
        depth: The most items that are held ahead.
    """
    if not isinstance(loader, Iterable | Dataset) or hasattr(loader, "shape"):
        raise TypeError(f"loader must be an iterable of items, got {type(loader).__name__}")
    return Prefetched(loader, _checks.integer("depth", depth))


class Prefetched:
    def __init__(self, loader: Any, depth: int) -> None:
        self.loader, self.depth = loader, depth

    def __iter__(self) -> Iterator[Any]:
        # A loader draws its seeds, and forks its workers, for the first item: that stays in this thread.
        items = iterate(self.loader)
        item = _copied(next(items, _END))
        ready: queue.SimpleQueue = queue.SimpleQueue()
        room, stop = threading.Semaphore(self.depth), threading.Event()
        reader = threading.Thread(
            target=_read, args=(items, ready, room, stop), name="torch_esn prefetch", daemon=True
        )
        del items
        try:
            reader.start()
            while item is not _END:
                yield item
                item, error = ready.get()
                room.release()
                if error is not None:
                    raise error
        finally:
            stop.set()
            room.release()
            if reader.is_alive():
                reader.join(_PATIENCE)  # One that is stuck in the loader ends when that call returns.


def innermost(loader: Any) -> Any:
    return innermost(loader.loader) if isinstance(loader, Prefetched) else loader


def iterate(loader: Any) -> Iterator[Any]:
    """A loader's items. Python alone would index a `Dataset` until that fails, past its length."""
    if isinstance(loader, Sized) and not isinstance(loader, Iterable):
        return (loader[index] for index in range(len(loader)))  # type: ignore[index]
    return iter(loader)


def _read(
    items: Iterator, ready: queue.SimpleQueue, room: threading.Semaphore, stop: threading.Event
) -> None:
    item = None
    try:
        while item is not _END and room.acquire() and not stop.is_set():
            item = _copied(next(items, _END))
            ready.put((item, None))
    except BaseException as error:
        ready.put((None, error))


def _copied(item: Any) -> Any:
    if type(item) in (tuple, list):
        return type(item)(map(_copied, item))
    if isinstance(item, tuple) and hasattr(item, "_make"):
        return item._make(map(_copied, item))
    if isinstance(item, Tensor):
        return item.clone()
    if isinstance(item, np.ndarray) and not (
        isinstance(item, np.memmap) and item.nbytes > _LARGEST_MAPPED_COPY
    ):
        copy = item.copy()
        mapped.release(item)
        return named(copy, column_names(item))
    return item.copy() if hasattr(item, "iloc") else item
