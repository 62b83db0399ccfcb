"""Warnings that point at the user's call, and errors that point at the user's data."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


def warn(message: str) -> None:
    """Blame the nearest caller outside this package and torch, however deep the warning arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("torch_esn", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextmanager
def blaming(place: str | None) -> Iterator[None]:
    """Have a complaint about data say where that data is."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if place is None or type(error) not in (TypeError, ValueError):
            raise
        raise type(error)(f"in {place}: {error}") from error
