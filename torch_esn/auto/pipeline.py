"""From sequences to scores: a pooled bank, standardised features, and a leave-one-out ridge."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn._component import Component, placement
from torch_esn._warning import warn
from torch_esn.auto.cases import Cases
from torch_esn.data.transfer import widest_dtype
from torch_esn.readouts import LeaveOneOutRidge
from torch_esn.reservoirs import Bank, Pooled, ThresholdPool
from torch_esn_kernels.pooling import MEMBER_UNITS, STATISTICS

# An eigendecomposition costs the cube of the cases or of the features, whichever are fewer. With more cases
# than this, the features are held to as many.
_LARGEST_SOLVE = 4096
_UNITS = 2048  # for one channel, and twice as many for several
_STEPS_A_DILATION, _LARGEST_DILATION = 4, 512
_LONGEST_EXCERPT = 16 * _LARGEST_DILATION
_CASES_A_CHUNK = 1024  # The first chunk standardises the features.
_LEAST_SPREAD = 1e-5  # of a feature; less may be rounding
_FAR = 30  # deviations from the training mean


class Pipeline(Component):
    """What `Classifier` and `Regressor` share. Features are held within `limit` deviations of their mean."""

    input_moments: Tensor  # each channel's mean and deviation, as the bits of float64, which no cast rounds
    feature_mean: Tensor
    feature_scale: Tensor

    _fixed = ("limit",)

    def __init__(self, pooled: Pooled, readout: LeaveOneOutRidge, limit: float) -> None:
        super().__init__()
        self.pooled, self.readout, self.limit = pooled, readout, limit
        device, dtype = placement(pooled)
        moments = torch.zeros(2, pooled.layer.input_size, dtype=torch.int64, device=device)
        self.register_buffer("input_moments", moments)
        for name in ("feature_mean", "feature_scale"):
            self.register_buffer(name, torch.ones(readout.in_features, dtype=dtype, device=device))

    @classmethod
    def fitted(
        cls,
        cases: Cases,
        targets: Callable[[np.ndarray], np.ndarray],
        limit: float,
        hidden_size: int | None,
        seed: int,
        device: torch.device,
    ) -> Self:
        """`targets(indices)` gives those cases' rows (cases, outputs)."""
        order = np.random.default_rng(seed).permutation(len(cases))
        sample, lengths = _sample(cases, order)
        units = hidden_size or _automatic_size(cases)
        units += -units % MEMBER_UNITS
        dilation = int(np.clip((np.median(lengths) - 1) // _STEPS_A_DILATION, 1, _LARGEST_DILATION))
        options: dict[str, Any] = {"device": device, "dtype": torch.float32}
        bank = Bank(cases.channels, units, max_dilation=dilation, seed=seed, **options)
        pool = ThresholdPool(units, seed=seed + 1, **options)
        outputs = targets(order[:1]).shape[1]
        readout = LeaveOneOutRidge(
            len(STATISTICS) * units, outputs, device=device, dtype=widest_dtype(device)
        )
        pipeline = cls(Pooled(bank, pool), readout, limit)
        pipeline.input_moments.copy_(torch.from_numpy(_moments(sample).view(np.int64)))
        pipeline.pooled.calibrate(pipeline._standardised(sample), lengths=torch.from_numpy(lengths))
        pipeline._learn(cases, order, targets)
        return pipeline

    def forward(self, cases: Cases) -> np.ndarray:
        """The scores (cases, outputs), in float64."""
        scores, far = np.empty((len(cases), self.readout.out_features)), 0
        for indices, input, lengths in self._batches(cases, np.arange(len(cases))):
            features = self._limited(self.pooled(input, lengths=lengths))
            # Small blocks are widened in the cache.
            scores[indices] = (
                torch.cat([self.readout(rows) for rows in features.split(32)]).detach().cpu().numpy()
            )
            stride = 1 + input.shape[1] // _LONGEST_EXCERPT
            outside = (input[:, ::stride].abs() > _FAR).sum(1).amax(1).cpu()
            far += int((stride * outside > lengths / 2).sum())
        if far > len(cases) / 2:
            warn(
                f"{far} of {len(cases)} sequences lie mostly over {_FAR} deviations from the training data, "
                "so their answers mean little. Are they in other units?"
            )
        return scores

    def _learn(self, cases: Cases, order: np.ndarray, targets: Callable[[np.ndarray], np.ndarray]) -> None:
        chunks, scaled = np.array_split(order, -(-len(order) // _CASES_A_CHUNK)), False
        while not scaled or self.readout.wants_another_pass:
            for chunk in chunks:
                batches = [
                    (indices, self.pooled(input, lengths=lengths))
                    for indices, input, lengths in self._batches(cases, chunk)
                ]
                if not scaled:
                    self._set_feature_scaling([features for _, features in batches])
                    scaled = True
                for indices, features in batches:
                    self.readout.accumulate(self._limited(features), targets(indices))
            self.readout.solve()

    def _batches(self, cases: Cases, indices: np.ndarray) -> Iterator[tuple[np.ndarray, Tensor, Tensor]]:
        for batch in cases.batches(indices, _batch_values(self.feature_mean.device)):
            values, lengths = cases.padded(batch)
            input = self._standardised(values)
            del values  # or it would stay while the batch runs
            yield batch, input, torch.from_numpy(lengths)

    def _standardised(self, values: np.ndarray) -> Tensor:
        """In place, and before the cast, so that no offset or unit costs digits. NaN becomes the mean."""
        mean, deviation = self.input_moments.cpu().numpy().view(np.float64)
        with np.errstate(over="ignore"):
            values -= mean
            values /= deviation
        device, dtype = placement(self.pooled)
        return torch.from_numpy(values).nan_to_num_(0).clamp_(-1e4, 1e4).to(dtype).to(device)

    def _set_feature_scaling(self, parts: list[Tensor]) -> None:
        blocks, count = [block for part in parts for block in part.split(32)], sum(map(len, parts))
        self.feature_mean.copy_(torch.stack([block.sum(0) for block in blocks]).sum(0) / count)
        squares = sum((block - self.feature_mean).square_().sum(0) for block in blocks)
        self.feature_scale.copy_((squares / count) ** 0.5 + _LEAST_SPREAD)

    def _limited(self, features: Tensor) -> Tensor:
        return features.sub_(self.feature_mean).div_(self.feature_scale).clamp_(-self.limit, self.limit)

    def _config(self) -> dict[str, Any]:
        return {"pooled": self.pooled, "readout": self.readout, "limit": self.limit}


def _sample(cases: Cases, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A padded batch to calibrate on. Long cases give an excerpt, each from further on than the last."""
    steps = min(cases.steps.max(), _LONGEST_EXCERPT)
    chosen = order[: cases.room(_batch_values(torch.device("cpu")), steps)]
    sample, lengths = cases.padded(chosen)
    starts = (np.linspace(0, 1, len(chosen)) * (lengths - steps).clip(0)).astype(int)
    excerpts = [row[start : start + steps] for row, start in zip(sample, starts, strict=True)]
    return np.stack(excerpts), lengths.clip(max=steps)


def _automatic_size(cases: Cases) -> int:
    if len(cases) > _LARGEST_SOLVE:
        return _LARGEST_SOLVE // len(STATISTICS)
    return _UNITS * min(cases.channels, 2)


def _batch_values(device: torch.device) -> int:
    return 2**18 if device.type == "cpu" else 2**22


def _moments(sample: np.ndarray) -> np.ndarray:
    """(2, channels): means and deviations, without NaN. A glitch, such as a code of -99999, counts little."""
    moments = np.tile([[0.0], [1.0]], sample.shape[2])
    for channel, values in enumerate(sample.reshape(-1, sample.shape[2]).T):
        values = values[~np.isnan(values)]
        if len(values):
            usual = values.clip(*np.quantile(values[:: 1 + len(values) // 10_007], [0.001, 0.999]))
            usual = usual if np.ptp(usual) else values
            mean = usual.mean()
            moments[:, channel] = (
                mean,
                (1.25 * np.abs(usual - mean).mean() if np.ptp(usual) else abs(mean) or 1),
            )
    return moments
