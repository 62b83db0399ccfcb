"""A sanitizer for Triton's interpreter, which by itself shows neither races nor stray addresses.

Any thread may hold any element of a tile. So between two barriers a program must not touch an address
twice if it writes it, and within a launch no program may touch what another writes.
"""

from collections import defaultdict

import numpy as np
import torch
from triton.runtime import interpreter

from torch_esn_kernels.triton import launch


class MemoryWatch:
    def __init__(self, monkeypatch):
        builder = interpreter.InterpreterBuilder
        load, store, start = builder.create_masked_load, builder.create_masked_store, launch.launch
        atomic = builder.create_atomic_rmw

        def watched_load(this, pointers, mask, other, *rest, **options):
            self._record("read", this.grid_idx, pointers, mask)
            loaded = load(this, pointers, mask, other, *rest, **options)
            if other is None and loaded.data.dtype.kind == "f":  # zero here, but anything on a GPU
                loaded.data = np.where(mask.data, loaded.data, np.nan)
            return loaded

        def watched_store(this, pointers, value, mask, *rest, **options):
            self._record("written", this.grid_idx, pointers, mask)
            return store(this, pointers, value, mask, *rest, **options)

        def watched_atomic(this, operation, pointers, value, mask, *rest, **options):
            # Two between the same barriers would be safe, but would add in any order.
            self._record("written", this.grid_idx, pointers, mask)
            return atomic(this, operation, pointers, value, mask, *rest, **options)

        def watched_launch(kernel, *shape, **arguments):
            self._begin([value for value in arguments.values() if torch.is_tensor(value) and value.numel()])
            start(kernel, *shape, **arguments)
            # The Gram kernels alone add in place, each element in the thread that stores it.
            self._check(updates_in_place=kernel.__name__.startswith("_gram"))

        monkeypatch.setattr(builder, "create_masked_load", watched_load)
        monkeypatch.setattr(builder, "create_masked_store", watched_store)
        monkeypatch.setattr(builder, "create_atomic_rmw", watched_atomic)
        monkeypatch.setattr(builder, "create_barrier", lambda this: self.pass_barrier())
        monkeypatch.setattr(launch, "launch", watched_launch)

    def pass_barrier(self):
        self.barriers += 1

    def _begin(self, tensors):
        self.barriers, self._accesses = 0, defaultdict(lambda: {"read": [], "written": []})
        spans = sorted((tensor.data_ptr(), tensor.data_ptr() + _extent(tensor)) for tensor in tensors)
        self._starts = np.array([0, *(start for start, _ in spans)], np.uint64)
        self._ends = np.maximum.accumulate(np.array([0, *(end for _, end in spans)], np.uint64))

    def _record(self, kind, program, pointers, mask):
        addresses = pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)]
        ends = self._ends[np.searchsorted(self._starts, addresses, side="right") - 1]
        assert (addresses < ends).all(), f"an address outside every operand was {kind}"
        self._accesses[program, self.barriers][kind].append(addresses)

    def _check(self, updates_in_place):
        touched, written = defaultdict(list), []
        for (program, _), accesses in self._accesses.items():
            writes, reads = _joined(accesses["written"]), _joined(accesses["read"])
            assert len(np.unique(writes)) == len(writes), "race: two writes with no barrier between"
            assert updates_in_place or not np.isin(reads, writes).any(), (
                "race: no barrier between read and write"
            )
            touched[program] += [reads, writes]
            written.append(writes)
        addresses, programs = np.unique(
            _joined([np.unique(_joined(parts)) for parts in touched.values()]), return_counts=True
        )
        assert not np.isin(addresses[programs > 1], _joined(written)).any(), "race: between two programs"


def _extent(tensor):
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return (last + 1) * tensor.element_size()


def _joined(arrays):
    return np.concatenate([np.empty(0, np.uint64), *arrays])
