"""Probabilities from a ridge's scores, calibrated on scores that were held out (after Platt 1999)."""

import numpy as np
from scipy import optimize, special


def calibration(scores: np.ndarray, labels: np.ndarray, counts: np.ndarray) -> tuple[float, np.ndarray]:
    """A sharpness and offsets with which `softmax(sharpness · scores + offsets)` best explains `labels`.

    Ridge shrinks a rare class's scores toward its small share, so it would hardly ever win. The offsets undo
    that. They are one multiple of the classes' log shares, since a few cases cannot settle one number each.

    Args:
        scores: (cases, classes), each row from a fit without that case.
        labels: The class index of each row.
        counts: The training cases of each class.
    """
    shares = np.log(counts) - np.log(counts).mean()
    # The only case of a class says nothing once it is left out. The others are never taken as certain.
    telling = counts[labels] > 1
    scores, doubt = scores[telling], 1 / (telling.sum() + 2)
    targets = np.full(scores.shape, doubt / len(counts))
    targets[np.arange(len(scores)), labels[telling]] += 1 - doubt

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log posterior, with a standard normal prior on the multiple; and its gradient."""
        logs = special.log_softmax(point[0] * scores + point[1] * shares, 1)
        slopes = np.exp(logs) - targets
        gradient = np.array([(slopes * scores).sum(), slopes.sum(0) @ shares + point[1]])
        return point[1] ** 2 / 2 - (targets * logs).sum(), gradient

    # L-BFGS-B would wake the threads of SciPy's BLAS, which then spin against torch's.
    bounds, options = [(0.5, 1e4), (None, None)], {"scale": np.ones(2), "maxfun": 500}
    best = optimize.minimize(loss, [4.0, 0.0], jac=True, method="TNC", bounds=bounds, options=options)
    return float(best.x[0]), best.x[1] * shares
