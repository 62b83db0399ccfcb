"""The fit of a reservoir model: batches → chunks → features → readout → solve."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from torch import Tensor

from torch_esn._ranks import Ranks
from torch_esn._rollback import undone_on_error
from torch_esn._warning import blaming, warn
from torch_esn.data.batch import Batch, Chunk, Plan, Sweep
from torch_esn.data.digest import Digest
from torch_esn.data.source import Batches, Source
from torch_esn.data.transfer import ValueWatch
from torch_esn.models import plausibility
from torch_esn.models.calibration import calibrate
from torch_esn.models.checkpoint import NoCheckpoint
from torch_esn.models.experience import Experience
from torch_esn.models.learner import ReservoirLearner, fingerprint_of
from torch_esn.models.model import DivergenceError
from torch_esn.models.progress import Progress
from torch_esn.readouts import NonFiniteError, Readout
from torch_esn.reservoirs.training import evaluating
from torch_esn.storage import fingerprint


def fit(
    model: ReservoirLearner,
    source: Source,
    plan: Plan,
    ranks: Ranks,
    progress: Progress,
    checkpoint: NoCheckpoint,
) -> None:
    """Fit afresh. On any error the model is left as it was, on every rank."""
    _require_alike(model, ranks)
    if source.continuous and plan.whole:
        raise ValueError(
            "continuous must be False with a Bidirectional layer, which needs each sequence whole"
        )
    with transaction(model, fresh=True):
        batches: Batches = source
        if model.standardizer.enabled and model.standardizer.calibration != "pinned":
            sample, batches = source.sample()
            calibrate(model, sample, plan, partial=not source.repeatable, ranks=ranks, progress=progress)
        plan = checkpoint.resume(plan)
        while True:
            this_pass = Pass(model, plan, Experience(), ranks, progress, checkpoint)
            experience = this_pass.over(source, batches)
            ranks.together(model.readout.all_reduce)
            model.readout.solve()
            if not model.readout.wants_another_pass:
                break
            if not source.repeatable:
                raise ValueError(
                    "this readout reads the data many times: pass a loader, not a one-shot iterator"
                )
        ranks.meet()
    model._experience = experience
    checkpoint.remove()


@dataclass
class Pass:
    """One reading of the data. Outside a whole fit there is no other rank, no bar and no checkpoint."""

    model: ReservoirLearner
    plan: Plan
    experience: Experience
    ranks: Ranks = field(default_factory=Ranks)
    progress: Progress = field(default_factory=Progress)
    checkpoint: NoCheckpoint = field(default_factory=NoCheckpoint)

    def __post_init__(self) -> None:
        self.run, self.watch = self.experience.run, ValueWatch()
        self.digest = Digest(self.plan.dtype, needed=self.ranks.joined or self.checkpoint.saves)

    def over(self, source: Source, batches: Batches) -> Experience:
        """Learn from all of a source, and give what every rank has seen of it."""
        self.run.stream, state, counts = self.ranks.rank, None, _Counts()
        self.checkpoint.begin_pass(self.run, self.watch, self.digest)
        with self.progress.bar(
            f"fit, pass {self.checkpoint.passes + 1}" if self.checkpoint.passes else "fit"
        ):
            for place, batch in batches:
                with blaming(place):
                    state = self.learn(batch, state, keep_state=source.continuous)
                counts.add(batch)
        self.watch.read()
        self.checkpoint.end_pass()
        self.experience.input_names = source.reader.input_names
        self.experience.target_names = source.reader.target_names
        return self._of_all_ranks(source, counts)

    def learn(self, batch: Batch, state: Tensor | None, keep_state: bool = True) -> Tensor:
        """Hand a batch's rows to the readout, and give the states after it if they are to be kept."""
        sweep = Sweep(batch, self.plan, state, keep_state=keep_state, watch=self.watch)
        with evaluating(self.model.reservoir):
            for chunk in self.chunks(sweep):
                sweep.state = self.model._learn(chunk, sweep.state, self.run)
        return sweep.final

    def chunks(self, sweep: Sweep) -> Iterator[Chunk]:
        """A sweep's chunks, but for those that a checkpoint has covered. All of them are put on record."""
        for record in (self.experience, self.digest, self.progress):
            record.add_batch(sweep.batch)
        for chunk in sweep:
            self.digest.add_chunk(chunk)
            if self.checkpoint.covers(chunk):
                sweep.state = self.checkpoint.state_after(chunk)
            else:
                yield chunk
                self.checkpoint.keep(chunk, sweep.state)
            self.experience.add_chunk(chunk, sweep.state)
            self.progress.add_chunk(chunk)
            self.ranks.keep_in_touch()

    def _of_all_ranks(self, source: Source, counts: "_Counts") -> Experience:
        """Refuse a pass that had no use, and join the ranks' experience."""
        seen = self.experience.as_json if self.ranks.joined else None
        own = [counts.steps, counts.rows, str(self.digest), seen]
        steps, rows, digests, shares = zip(*self.ranks.gather(own), strict=True)
        if not any(steps):
            where = "every rank's data" if self.ranks.joined else "the loader"
            raise ValueError(f"{where} is empty: expected at least one (input, target) item")
        if not any(rows):
            raise ValueError(
                f"washout must be shorter than the data, got washout={source.washout}, which leaves nothing"
            )
        if len(digests) > 1 and len(set(digests)) == 1:
            raise ValueError(
                f"each rank must have its own share of the data, got the same on all {len(digests)}: "
                "cut it with torch_esn.shard or a DistributedSampler"
            )
        if counts.longest == 1 and counts.steps >= 20 and not source.continuous:
            warn(
                f"the data was read as {counts.steps} sequences of one step each, so the reservoir remembers "
                "nothing. Check which axis is time (batch_first), or pass a stream with continuous=True"
            )
        others = (Experience.of("experience", share) for share in shares)
        return functools.reduce(lambda a, b: a.merged(b, "every rank's data"), others, self.experience)


@dataclass
class _Counts:
    steps: int = 0
    rows: int = 0
    longest: int = 0

    def add(self, batch: Batch) -> None:
        lengths = batch.input.lengths
        self.steps, self.rows = self.steps + int(lengths.sum()), self.rows + int(batch.counts.sum())
        self.longest = max(self.longest, int(lengths.max()))


@contextmanager
def transaction(model: ReservoirLearner, *, fresh: bool) -> Iterator[None]:
    """A block in which a model learns, all or nothing."""
    try:
        with undone_on_error(model.standardizer, alone=model), model.readout.transaction(fresh=fresh):
            yield
        if fresh:
            plausibility.forget_changes(model)
    except NonFiniteError as error:
        raise DivergenceError(
            "the reservoir's states left the finite range: lower spectral_radius or input_scaling, or use a "
            f"bounded activation ({error})"
        ) from error


def _require_alike(model: ReservoirLearner, ranks: Ranks) -> None:
    if not ranks.joined:
        return
    if type(model.readout).all_reduce is Readout.all_reduce:
        raise TypeError(
            f"a distributed fit needs a readout whose statistics add up, got {type(model.readout).__name__}"
        )
    first, *others = ranks.gather(fingerprint_of(model))
    for rank, theirs in enumerate(others, 1):
        if difference := fingerprint.difference(first, theirs):
            raise ValueError(
                f"every rank must hold the model of rank 0, but on rank {rank} {difference}. Build it with "
                "the same seed and arguments everywhere"
            )
