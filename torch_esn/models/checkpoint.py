"""Saving an unfinished fit, and going on from it."""

import os
import time
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torch_esn import _checks
from torch_esn._ranks import Ranks
from torch_esn.data.batch import Chunk, Plan
from torch_esn.data.digest import Digest
from torch_esn.data.source import Source
from torch_esn.data.transfer import ValueWatch
from torch_esn.models.attachment import use_readout_of_format_1
from torch_esn.models.learner import ReservoirLearner, fingerprint_of
from torch_esn.readouts.rows import under_prefix, with_prefix
from torch_esn.reservoirs.training import TrainingRun
from torch_esn.storage import files, fingerprint

_DEFAULT_SECONDS = 300.0


class NoCheckpoint:
    """What a fit does when it is not to be saved: it only counts its passes."""

    saves = False
    passes = 0  # those that are complete

    def resume(self, plan: Plan) -> Plan:
        return plan

    def begin_pass(self, run: TrainingRun, watch: ValueWatch, digest: Digest) -> None: ...

    def covers(self, chunk: Chunk) -> bool:
        return False

    def state_after(self, chunk: Chunk) -> Tensor | None: ...

    def keep(self, chunk: Chunk, state: Tensor) -> None: ...

    def end_pass(self) -> None:
        self.passes += 1

    def remove(self) -> None: ...


def checkpoint_for(
    path: Any, seconds: Any, model: ReservoirLearner, source: Source, chunk_size: int | None, ranks: Ranks
) -> NoCheckpoint:
    if path is not None:
        return Checkpoint(path, seconds, model, source, chunk_size, ranks)
    if seconds is not None:
        raise ValueError(f"checkpoint_every={seconds!r} needs a checkpoint path, got None")
    return NoCheckpoint()


class Checkpoint(NoCheckpoint):
    """One rank's file, which says after how many chunks of which pass the fit had what statistics.

    A resumed fit reads the data from the start of that pass, and runs nothing until it reaches that chunk.
    So any loader can be resumed, and a checksum proves that it gave the same data in the same order.
    """

    saves = True

    def __init__(
        self,
        path: Any,
        seconds: Any,
        model: ReservoirLearner,
        source: Source,
        chunk_size: int | None,
        ranks: Ranks,
    ) -> None:
        path = files.checked_path("checkpoint", path)
        if not os.access(path.parent, os.W_OK):
            raise PermissionError(f"checkpoint must be in a folder that can be written to, got {path}")
        self.path = path.with_name(f"{path.name}.rank{ranks.rank}") if ranks.joined else path
        self._next = self.path.with_name(f"{self.path.name}.next")
        self._seconds = (
            _DEFAULT_SECONDS if seconds is None else _checks.number("checkpoint_every", seconds, 0)
        )
        self._model, self._source, self._ranks = model, source, ranks
        washout = np.asarray(source.washout.cpu() if isinstance(source.washout, Tensor) else source.washout)
        self._options = {
            "washout": f"crc {zlib.crc32(repr(washout.tolist()).encode())}"
            if washout.ndim
            else washout.item(),
            "continuous": source.continuous,
            "chunk_size": None if chunk_size is None else int(chunk_size),
            "rank": f"{ranks.rank} of {ranks.size}",
        }
        self._resumed: files.Contents | None = None  # until the fit has caught up with it
        self._saved_at = time.monotonic()

    def resume(self, plan: Plan) -> Plan:
        """Give a calibrated model the file's progress, if there is a file, and say how it cut the data."""
        self._plan = plan
        self._identity = fingerprint_of(self._model) | self._options
        self._model.readout.progress()  # One that cannot be saved says so now.
        for path in (self.path, self._next):
            files.remove_drafts(path)
        saved = self._read(self.path)
        self.passes = max(self._ranks.gather(_passes(saved)))
        if _passes(saved) < self.passes:
            saved = self._read(self._next)
            if _passes(saved) != self.passes:
                raise ValueError(
                    f"{self.path} is missing or older than the other ranks' files, which are in pass "
                    f"{self.passes + 1}; delete them all to start again"
                )
            files.move(self._next, self.path)
        if saved is not None:
            with files.interpreting(self.path):
                self._restore(saved)
        return self._plan

    def begin_pass(self, run: TrainingRun, watch: ValueWatch, digest: Digest) -> None:
        """Follow a pass that is about to read the source."""
        self._run, self._watch, self._digest, self._chunks = run, watch, digest, 0
        self._state: Tensor | None = None  # of the latest group, or with `continuous` of every sequence
        generators = self._source.generators()
        if self._resumed is not None:
            header, tensors, _ = self._resumed
            run.draws = header["draws"]
            self._state = tensors["state"].to(self._plan.device) if header["chunks"] else None
            for index, generator in enumerate(generators):
                generator.set_state(tensors.get(f"order.{index}", generator.get_state()))
        self._order = {f"order.{index}": generator.get_state() for index, generator in enumerate(generators)}
        if self._resumed is not None:
            self._check_if_caught_up()
        elif self.passes and self._ranks.joined:
            # Ranks must resume in one pass. So none gives up its old file before all have a new one.
            self._write(self._next)
            self._ranks.meet()
            files.move(self._next, self.path)

    def covers(self, chunk: Chunk) -> bool:
        """Whether the file holds what this chunk, the next in order, would add."""
        self._chunks += 1
        if self._resumed is None:
            return False
        self._check_if_caught_up()
        return True

    def state_after(self, chunk: Chunk) -> Tensor | None:
        assert self._state is not None
        return self._state[chunk.group].clone() if self._source.continuous else self._state

    def keep(self, chunk: Chunk, state: Tensor) -> None:
        """Note the state after a chunk that was learned, and save if it is time."""
        if not self._source.continuous:
            self._state = state
        else:
            if self._state is None:
                self._state = state.new_zeros(len(chunk.batch.input), state.shape[1])
            self._state[chunk.group] = state
        if time.monotonic() - self._saved_at >= self._seconds:
            self._write(self.path)

    def end_pass(self) -> None:
        if self._resumed is not None:
            raise self._other_data("this fit's data ends sooner")
        super().end_pass()

    def remove(self) -> None:
        for path in (self.path, self._next):
            path.unlink(missing_ok=True)

    def _check_if_caught_up(self) -> None:
        assert self._resumed is not None
        if self._chunks == self._resumed.header["chunks"]:
            if str(self._digest) != self._resumed.header["digest"]:
                raise self._other_data("its values, lengths, weights or order differ")
            self._resumed, self._saved_at = None, time.monotonic()

    def _other_data(self, finding: str) -> ValueError:
        return ValueError(
            f"{self.path} is the checkpoint of a fit to other data: {finding}. Pass the same data from its "
            "start, with any shuffling seeded or left to a DataLoader; or delete the file to start again"
        )

    def _write(self, path: Path) -> None:
        self._watch.read()
        header = {
            "fingerprint": self._identity,
            "rows": self._plan.rows,
            "passes": self.passes,
            "chunks": self._chunks,
            "draws": self._run.draws,
            "digest": str(self._digest),
        }
        tensors = with_prefix("readout.", self._model.readout.progress()) | self._order
        tensors |= self._model.standardizer.state_dict(prefix="standardizer.")
        files.write(
            path, "checkpoint", header, tensors | ({} if self._state is None else {"state": self._state})
        )
        self._saved_at = time.monotonic()

    def _read(self, path: Path) -> files.Contents | None:
        if not path.exists():
            return None
        saved = files.read(path, "checkpoint")
        with files.interpreting(path):
            theirs = saved.header["fingerprint"]
            if fingerprint.is_format_1(theirs):
                use_readout_of_format_1(self._model)
                self._identity = fingerprint_of(self._model) | self._options
            if difference := fingerprint.difference(self._identity, theirs):
                raise ValueError(
                    f"it is the checkpoint of another model or fit, whose {difference}. Build the model with "
                    "the same seed and arguments, or delete the file to start again"
                )
            for name in ("rows", "passes", "chunks", "draws"):
                _checks.integer(name, saved.header[name], int(name == "rows"))
            if "digest" not in saved.header or (saved.header["chunks"] and "state" not in saved.tensors):
                raise ValueError("it lacks the digest or the state")
        return saved

    def _restore(self, saved: files.Contents) -> None:
        standardizer, scaling = self._model.standardizer, under_prefix("standardizer.", saved.tensors)
        # Format 1 scaled without regard to weights, and its statistics hold only with that scaling.
        if not (fingerprint.is_format_1(saved.header["fingerprint"]) or standardizer.agrees_with(scaling)):
            raise ValueError("it is the checkpoint of a fit to other data, of another mean or deviation")
        standardizer.load_state_dict(scaling)
        progress = under_prefix("readout.", saved.tensors)
        self._model.readout.restore_progress(progress)
        self._plan = self._plan._replace(rows=saved.header["rows"])
        rest = {name: tensor for name, tensor in saved.tensors.items() if not name.startswith("readout.")}
        self._resumed = saved._replace(tensors=rest)


def _passes(saved: files.Contents | None) -> int:
    return 0 if saved is None else saved.header["passes"]
