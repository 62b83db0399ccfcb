"""The seeds of every row, and a cell that sums them up."""

from collections.abc import Sequence

import numpy as np

SEEDS = range(3)


def summary(figures: Sequence[float]) -> str:
    """The median over the seeds, and the range."""
    median, low, high = (
        f"{figure:.3g}".replace("e-0", "e-") for figure in (np.median(figures), min(figures), max(figures))
    )
    return f"**{median}** ({low} to {high})"
