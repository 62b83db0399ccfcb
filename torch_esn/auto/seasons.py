"""Finding the periods that series repeat with."""

from collections.abc import Iterable, Sequence

import numpy as np

from torch_esn.auto.windows import filled

MAX_SEASON = 10_000
_USUAL = (4, 5, 7, 12, 24, 48, 52, 96, 144, 168, 288, 336, 365, 672)
_SERIES, _STEPS = 60, 40_000  # As many as are looked at.
# The log odds that a period must reach. The unusual ones are many, so one of them may fit by chance.
_USUAL_ODDS, _UNUSUAL_ODDS = 2.5, 8.0


def find_seasons(series: Sequence[np.ndarray], given: int | None, hints: Sequence[int]) -> tuple[int, ...]:
    """Up to two periods, shortest first.

    Args:
        series: Of one channel each, NaN where a value is missing.
        given: A period to take on trust. A week or a year above it is then looked for.
        hints: The periods that the dates suggest, shortest first.
    """
    longest = max(map(len, series))
    spaced = series[:: -(-len(series) // _SERIES)]
    sample = [white for one in spaced if (white := _whitened(one[-_STEPS:])) is not None]
    hints = [hint for hint in hints if hint < longest and hint <= MAX_SEASON]
    first = given or (hints[0] if hints else _first(sample))
    if first is None:
        return ()
    sample = [_without(white, first) for white in sample]
    needed = dict.fromkeys(_longer(first), _USUAL_ODDS) | dict.fromkeys(hints, 0.0)
    if given:
        needed = {period: odds for period, odds in needed.items() if period > given}
    else:
        needed = dict.fromkeys([*_USUAL, *_unusual(sample)], 2 * _UNUSUAL_ODDS) | needed
    # Periods close to each other are one cycle that keeps no exact time.
    needed = {period: odds for period, odds in needed.items() if not first / 2.5 < period < first * 2.5}
    second = _best(sample, needed, first)
    return (first,) if second is None else tuple(sorted((first, second)))


def _first(sample: list[np.ndarray]) -> int | None:
    needed = dict.fromkeys(_unusual(sample), _UNUSUAL_ODDS) | dict.fromkeys(_USUAL, _USUAL_ODDS)
    best = _best(sample, needed, 1)
    if best is None:
        return None
    divisors = [period for period in needed if best % period == 0]
    best = max(divisors, key=lambda period: _evidence(sample, period, 1))
    # A week's harmonics include the day's, so the week wins where the day should come first.
    day = next((day for day in _USUAL if _longer(day) == [best]), None)
    return day if day and _evidence(sample, day, 1) > _USUAL_ODDS else best


def _longer(period: int) -> list[int]:
    return [365] if period == 7 else [7 * period] if 24 <= period <= MAX_SEASON // 7 else []


def _best(sample: list[np.ndarray], needed: dict[int, float], known: int) -> int | None:
    margins = {period: _evidence(sample, period, known) - odds for period, odds in needed.items()}
    return max((period for period in margins if margins[period] > 0), key=margins.__getitem__, default=None)


def _whitened(series: np.ndarray) -> np.ndarray | None:
    """A series without its outliers, its line and each value's pull on the next; None if that is all."""
    seen = ~np.isnan(series)
    if seen.sum() < 8:
        return None
    series = filled(series[seen.argmax() :], 1)
    centred = series - np.median(series)
    reach = 3 * np.quantile(np.abs(centred), 0.95) or np.abs(centred).max() or 1
    centred, times = (centred / reach).clip(-1, 1), np.linspace(-1, 1, len(series))
    flat = centred - centred.mean() - times * (times @ centred) / (times @ times)
    if flat.std() < 1e-6:
        return None
    white = flat[1:] - flat[:-1] * max(0, flat[1:] @ flat[:-1] / (flat @ flat))
    return white / white.std()


def _without(white: np.ndarray, period: int) -> np.ndarray:
    """A whitened series less its mean season."""
    phases = np.arange(len(white)) % period
    return white - (np.bincount(phases, white) / np.bincount(phases))[phases]


def _unusual(sample: list[np.ndarray]) -> Iterable[int]:
    """The periods at the highest peaks of the autocorrelation and of the spectrum, that fit four times."""
    longest = max(map(len, sample), default=0)
    limit = min(longest // 4, MAX_SEASON)
    if limit < 2:
        return ()
    size = 4 * longest
    power = sum(np.abs(np.fft.rfft(one, size)) ** 2 for one in sample)
    correlation = np.fft.irfft(power)[: limit + 2]
    periods = np.rint(size / np.arange(1, len(power))).astype(int)  # type: ignore[arg-type]
    found = {*range(2, 15), *_peaks(correlation)[:6], *periods[_peaks(power[1:])[:6]]}  # type: ignore[index]
    return sorted(int(period) for period in found if 2 <= period <= limit)


def _peaks(values: np.ndarray) -> np.ndarray:
    places = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    return places[np.argsort(-values[places])]


def _evidence(sample: list[np.ndarray], period: int, known: int) -> float:
    """The log odds that about half of the series have `period`, beyond the harmonics of `known`."""
    odds = [_log_odds(one, period, known) for one in sample if len(one) + 1 >= 2 * period]
    return float(sum(np.logaddexp(odds, 0) - np.log(2))) if len(odds) > 1 else sum(odds)


def _log_odds(white: np.ndarray, period: int, known: int) -> float:
    """How far the harmonics of `period` stand out from the frequencies around each."""
    cycles = (len(white) + 1) // period
    # Whole cycles put each harmonic on one frequency. Whitening took a value, which a zero replaces.
    power = np.abs(np.fft.rfft(np.r_[0, white][-cycles * period :])) ** 2
    orders = np.arange(1, period // 2 + 1)
    orders = orders[orders * known % period > 0]
    around = orders[:, None] * cycles + np.r_[-8:0, 1:9]
    usable = (around > 0) & (around < len(power)) & (around % cycles > 0)
    if known > 1:
        offset = around * known / (cycles * period)
        usable &= np.abs(offset - offset.round()) * cycles * period / known >= 1
    # Red noise is strongest at low frequencies, so no more are taken above a harmonic than below it.
    usable &= around < 2 * orders[:, None] * cycles
    count = usable.sum(1)
    background = (power[around.clip(0, len(power) - 1)] * usable).sum(1) + 1e-4 * len(white)
    surprise = count * np.log1p(power[orders * cycles] / background)  # −log p of an F test.
    chance = 0.9 * orders**-0.7  # That a season has this harmonic.
    return float(np.logaddexp(np.log1p(-chance), np.log(0.2 * chance) + 0.8 * surprise).sum())
