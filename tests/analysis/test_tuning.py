import math
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from torch_esn import (
    ESN,
    RLS,
    Bidirectional,
    DivergenceError,
    Ensemble,
    IterativeRidge,
    Liquid,
    Reservoir,
    Stack,
    datasets,
)
from torch_esn.analysis import tune
from torch_esn.analysis.search import METHODS, Range, checked_space
from torch_esn.metrics import nmse
from torch_esn.reservoirs import spectrum

pytestmark = pytest.mark.filterwarnings("ignore:the best .* is at the edge")

DOUBLE = torch.float64
INPUT, TARGET = (part.numpy() for part in datasets.narma(500, seed=0, dtype=DOUBLE))
SERIES = datasets.mackey_glass(501, seed=0, dtype=DOUBLE).numpy()
ONE = {"space": {"leak_rate": [0.5]}, "method": "grid", "seeds": [7], "alphas": [1e-4], "washout": 50}


def build(seed, inputs=1, outputs=1, feedback_size=0, **options):
    layer = Reservoir(inputs, 20, feedback_size=feedback_size, leak_rate=0.5, seed=seed, dtype=DOUBLE)
    return ESN(layer, outputs, normalize=True, **options)


def numpy_score(seed, alpha, input_scaling, spectral_radius, leak_rate):
    """Standardise by the first 400 steps, fit them after 50, and score the last 100."""
    layer = Reservoir(
        1, 20, input_scaling=input_scaling, spectral_radius=spectral_radius, seed=seed, dtype=DOUBLE
    )
    weight, input_weight, bias = (part.numpy() for part in layer.to_dense())
    state, rows = np.zeros(20), []
    for row in (INPUT - INPUT[:400].mean()) / INPUT[:400].std():
        state = (1 - leak_rate) * state + leak_rate * np.tanh(weight @ state + input_weight @ row + bias)
        rows.append(np.r_[row, state])
    x, y = np.array(rows) - np.mean(rows[50:400], 0), TARGET - TARGET[50:400].mean()
    readout = np.linalg.solve(x[50:400].T @ x[50:400] + alpha * np.eye(21), x[50:400].T @ y[50:400])
    return np.mean((x[400:] @ readout - y[400:]) ** 2) / y[400:].var()


def test_a_grid_matches_numpy():
    space = {"input_scaling": [0.1, 1], "spectral_radius": [0.5, 0.95], "leak_rate": [0.7]}
    alphas = [1e-5, 1e-2, 10]
    result = tune(
        INPUT, TARGET, hidden_size=20, space=space, method="grid", seeds=2, alphas=alphas, washout=50
    )
    assert len(result.trials) == 4 and result.best.score == min(trial.score for trial in result.trials)
    for trial in result.trials:
        table = np.array([[numpy_score(seed, alpha, **trial.params) for seed in (0, 1)] for alpha in alphas])
        best = table.mean(1).argmin()
        assert trial.alpha == alphas[best]
        np.testing.assert_allclose(
            [trial.score, *trial.scores], [table[best].mean(), *table[best]], rtol=1e-7
        )

    seed = int(np.argmin(result.best.scores))
    layer = Reservoir(1, 20, seed=seed, dtype=DOUBLE, **result.best.params)
    expected = (
        ESN(layer, 1, alpha=result.best.alpha, normalize=True).fit(INPUT, TARGET, washout=50).predict(INPUT)
    )
    torch.testing.assert_close(result.model.predict(INPUT), expected)
    rebuilt = pickle.loads(pickle.dumps(result)).build(seed)
    torch.testing.assert_close(rebuilt.fit(INPUT, TARGET, washout=50).predict(INPUT), expected)
    assert list(pd.DataFrame(result.trials)) == ["params", "alpha", "score", "scores"]


def test_default_alphas_start_at_that_of_the_evidence():
    least = build(7).fit(INPUT[:400], TARGET[:400], washout=50).readout.alpha_
    search = partial(tune, INPUT, TARGET, build=build, **ONE | {"alphas": None})
    assert search(metric=lambda prediction, _: -prediction.std()).best.alpha == pytest.approx(least, rel=0.05)
    assert search(metric=lambda prediction, _: prediction.std()).best.alpha == 1e4


def test_an_ensemble_is_tuned():
    def make(seed, **options):
        members = (Reservoir(1, 10, leak_rate=0.5, seed=seed + k, dtype=DOUBLE) for k in range(2))
        return ESN(Ensemble(*members), 1, **options)

    result = tune(INPUT, TARGET, build=make, **ONE | {"alphas": None})
    best = result.best
    model = make(7, alpha=best.alpha).fit(INPUT[:400], TARGET[:400], washout=50)
    assert best.score == pytest.approx(nmse(model.predict(INPUT)[400:], TARGET[400:]))
    torch.testing.assert_close(
        result.model.predict(INPUT), model.fit(INPUT, TARGET, washout=50).predict(INPUT)
    )


def test_held_out_targets_do_not_reach_the_fit():
    seen = []
    changed = np.r_[TARGET[:400], 100 + TARGET[400:]]
    for target in (TARGET, changed):
        tune(INPUT, target, build=build, metric=lambda *pair: seen.append(pair) or 0.0, **ONE)
    torch.testing.assert_close(seen[0][0], seen[1][0], rtol=0, atol=0)
    np.testing.assert_array_equal(seen[1][1], changed[400:])


def test_each_sequence_is_split_in_time():
    inputs, targets = [INPUT[:300], INPUT[300:]], [TARGET[:300], TARGET[300:]]
    model = build(7, alpha=1e-4).fit(inputs, targets, lengths=[260, 160], washout=50)
    expected = nmse(
        torch.cat([part[-40:] for part in model.predict(inputs)]), np.r_[TARGET[260:300], TARGET[-40:]]
    )
    assert tune(inputs, targets, build=build, validation=40, **ONE).best.score == pytest.approx(expected)
    padded = [
        np.stack([first, np.r_[second, np.full((100, 1), np.nan)]]) for first, second in (inputs, targets)
    ]
    result = tune(*padded, lengths=[300, 200], build=build, validation=40, **ONE)
    assert result.best.score == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["series", "generator", "exogenous", "feedback with input"])
def test_closed_loop_scores_are_those_of_forecast(kind):
    clock = np.sin(np.arange(501) / 9)[:, None]
    both = np.c_[clock, SERIES]
    # The data, the model's sizes, and the forecast of target[t : t + 20].
    data, sizes, loop, ahead = {
        "series": ((SERIES[:-1], SERIES[1:]), {}, None, lambda t: model.forecast(SERIES[: t + 1], 20)),
        "generator": (
            (None, SERIES[1:]),
            {"inputs": 0, "feedback_size": 1},
            None,
            lambda t: model.forecast(SERIES[1 : t + 1], 20),
        ),
        "exogenous": (
            (both[:-1], SERIES[1:]),
            {"inputs": 2},
            [1],
            lambda t: model.forecast(both[: t + 1], 20, future=clock[t + 1 : t + 21], loop=[1]),
        ),
        "feedback with input": (
            (clock[1:], SERIES[1:]),
            {"feedback_size": 1},
            None,
            lambda t: model.forecast(both[1 : t + 1], 20, future=clock[t + 1 : t + 21]),
        ),
    }[kind]
    model = build(7, alpha=1e-4, **sizes).fit(*data, lengths=[400], washout=50)
    errors = [ahead(t).numpy() - SERIES[t + 1 : t + 21] for t in (400, 440, 480)]
    given = (SERIES,) if kind == "series" else data
    result = tune(*given, build=partial(build, **sizes), horizon=20, forecasts=3, loop=loop, **ONE)
    assert result.best.score == pytest.approx(np.mean(np.square(errors)) / SERIES[401:].var(), rel=1e-6)


@pytest.mark.parametrize("wrap", [lambda layer: layer, Stack], ids=["reservoir", "any layer"])
def test_forecasts_start_in_every_sequence_and_chunk(wrap, monkeypatch):
    def make(seed):
        layer = Reservoir(1, 20, leak_rate=0.5, seed=seed, dtype=DOUBLE)
        return ESN(wrap(layer), 1, alpha=1e-4, include_input=False, squares=True)

    series = [SERIES[:201], SERIES[300:]]
    model = make(7).fit([part[:160] for part in series], [part[1:161] for part in series], washout=50)
    # Each sequence has 31 possible origins, from step 160 on.
    origins = [(0, 160), (0, 175), (0, 190), (1, 175), (1, 190)]
    expected, seen = model.forecast([series[i][: t + 1] for i, t in origins], 10), []
    plan = ESN._plan
    monkeypatch.setattr(ESN, "_plan", lambda self, _=None: plan(self, 12))
    tune(series, build=make, horizon=10, forecasts=5, metric=lambda ahead, _: seen.append(ahead) or 0, **ONE)
    torch.testing.assert_close(seen[0], expected)


@pytest.mark.parametrize("readout", [RLS, partial(IterativeRidge, alpha=1e-3, rank=2)])
def test_other_readouts_are_scored_as_they_fit(readout):
    make = partial(build, readout=readout)
    expected = nmse(make(7).fit(INPUT[:400], TARGET[:400], washout=50).predict(INPUT)[400:], TARGET[400:])
    result = tune(INPUT, TARGET, build=make, **ONE | {"alphas": None})
    assert result.best.alpha is None and result.best.score == pytest.approx(expected)


def test_matrices_are_drawn_once_and_alphas_cost_no_pass(monkeypatch):
    radii, steps, measure, run = [], [], spectrum.spectral_radius, Reservoir._call
    monkeypatch.setattr(spectrum, "spectral_radius", lambda matrix: radii.append(0) or measure(matrix))
    monkeypatch.setattr(
        Reservoir, "_call", lambda self, how, x, *rest: steps.append(x.shape[1]) or run(self, how, x, *rest)
    )
    tune(INPUT, TARGET, hidden_size=20, trials=4, seeds=2)
    assert len(radii) == 2 and sum(steps) == (4 * 2 + 1) * 500


@pytest.mark.parametrize("method", ["random", "grid", "optuna"])
def test_searches_find_a_known_minimum(method):
    def walk(seed):
        points = []

        def objective(params):
            points.append((math.log10(params["a"] / 0.02) ** 2 + 9 * (params["b"] - 0.7) ** 2, params))
            return points[-1][0]

        METHODS[method](objective, checked_space({"a": (1e-3, 1.0), "b": (0.0, 1.0)}), 49, seed)
        return points

    points = walk(0)
    assert len(points) == 49 and points == walk(0)
    assert all(1e-3 <= params["a"] <= 1 and 0 <= params["b"] <= 1 for _, params in points)
    assert min(score for score, _ in points) < 0.06


@pytest.mark.parametrize("method", ["random", "grid", "optuna"])
def test_tuning_beats_the_defaults_on_new_data(method):
    result = tune(INPUT, TARGET, hidden_size=50, method=method, trials=27, seeds=1, alphas=[1e-6, 1e-3, 1])
    plain = ESN(Reservoir(1, 50, seed=0, dtype=DOUBLE), 1, normalize=True).fit(INPUT, TARGET, washout=80)
    input, target = datasets.narma(1000, seed=1, dtype=DOUBLE)
    tuned, untuned = (nmse(model.predict(input)[100:], target[100:]) for model in (result.model, plain))
    assert tuned < 0.7 * untuned


def test_other_settings_go_to_build_and_run_once():
    result = tune(INPUT, TARGET, build=build, space={"squares": [False, True]}, trials=8, seeds=1)
    assert sorted(trial.params["squares"] for trial in result.trials) == [False, True]
    assert result.model.squares == result.best.params["squares"]


def test_every_reservoir_of_a_stack_is_rescaled():
    def deep(seed):
        return ESN(Stack(Reservoir(1, 10, seed=seed), Reservoir(10, 10, seed=seed + 1)), 1)

    layers = tune(INPUT, TARGET, build=deep, **ONE).model.reservoir
    assert all((layer.leak_rate == 0.5).all() for layer in layers)
    liquid = tune(
        INPUT[:60], TARGET[:60], build=lambda seed: ESN(Liquid(1, 10, seed=seed), 1), trials=1, seeds=1
    )
    assert "leak_rate" not in liquid.best.params


def test_edges_warn(recwarn):
    def warned(space, alphas=(1e-4,)):
        recwarn.clear()
        space = {"input_scaling": [0.1], "leak_rate": [1]} | space  # as suits a delay line
        tune(INPUT, np.roll(INPUT, 5), build=build, space=space, alphas=alphas, method="grid", seeds=1)
        return [str(warning.message).split(",")[0] for warning in recwarn]

    assert warned({"spectral_radius": [0.01, 0.1, 0.4]}) == ["the best spectral_radius"]
    assert warned({"spectral_radius": [0.01, 0.9, 5]}) == []
    assert warned({"leak_rate": [0.1, 1]}) == []
    assert warned({"leak_rate": [1]}, [10, 1e4]) == ["the best alpha"]
    assert [Range(0.01, 1).edge(value) for value in (0.011, 0.02, 0.9)] == [0.01, None, 1]


@pytest.mark.parametrize("horizon", [None, 10])
def test_diverging_trials_lose(horizon):
    def linear(seed):
        return ESN(Reservoir(1, 10, activation="identity", seed=seed), 1)

    search = partial(tune, SERIES, build=linear, method="grid", seeds=1, horizon=horizon)
    result = search(space={"spectral_radius": [3, 0.5]})
    assert result.trials[0].score == math.inf and result.best.params == {"spectral_radius": 0.5}
    with pytest.raises(DivergenceError, match="all 1 trials"):
        search(space={"spectral_radius": [3]})


@pytest.mark.parametrize("kind", ["series", "known input", "feedback", "stack"])
def test_alphas_score_together_as_they_do_a_step_at_a_time(kind):
    both, sizes = np.c_[SERIES[:200], INPUT[:200] + 500], {"known input": (2, 1, 0), "feedback": (1, 1, 1)}
    data = {"known input": (both[:-1], both[1:, :1]), "feedback": (INPUT[:200], TARGET[:200])}

    def scores(hooked):
        def make(seed):
            layer = build(seed, *sizes.get(kind, ())).reservoir
            layer = Stack(layer, Reservoir(20, 5, seed=seed, dtype=DOUBLE)) if kind == "stack" else layer
            if hooked:
                layer.register_forward_hook(lambda *_: None)
            return ESN(layer, 1, normalize=True)

        def metric(prediction, target):
            seen.append(prediction)
            return nmse(prediction, target)

        seen, options = [], ONE | {"alphas": [1e-3, 0.1, 10], "loop": [0] if kind == "known input" else None}
        tune(*data.get(kind, [SERIES[:200]]), build=make, horizon=8, forecasts=2, metric=metric, **options)
        return torch.stack(seen)

    torch.testing.assert_close(scores(False), scores(True))


def test_warns_if_the_mean_would_do_as_well(recwarn):
    tune(INPUT, TARGET, hidden_size=20, **ONE)
    assert not [one for one in recwarn if "no better" in str(one.message)]
    with pytest.warns(UserWarning, match="no better than the mean"):
        tune(INPUT, TARGET[::-1].copy(), hidden_size=20, **ONE)


@pytest.mark.parametrize("form", ["series", "pairs", "generator"])
def test_a_short_series_holds_out_more(form):
    series = SERIES[:60] if form == "generator" else SERIES[:61]
    data = {"series": [series], "pairs": [series[:-1], series[1:]], "generator": [None, series]}[form]
    search = partial(tune, *data, hidden_size=10, **ONE | {"washout": 5})
    assert search(horizon=14).best == search(horizon=14, validation=21).best
    with pytest.warns(UserWarning, match="horizon=45: those scored have 30 steps"):
        assert search(horizon=45).best == search(horizon=30, validation=30).best
    with pytest.raises(ValueError, match="at most the 12 validation steps"):
        search(horizon=14, validation=12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bayes"}, "method must be one of"),
        ({"space": {}}, "space must be a dict"),
        ({"space": {"alpha": [1]}}, "pass alphas="),
        ({"space": {"leak_rate": (1, 0.1)}}, "high end"),
        ({"space": {"leak_rate": (0.1, 2)}}, "leak_rate must be"),
        ({"space": {"feedback_scaling": [1]}}, "must not hold feedback_scaling"),
        ({"space": {"spectral_radios": [1]}}, "spectral_radios"),
        ({"method": "grid", "trials": 4}, "at least 8"),
        ({"seeds": []}, "seeds"),
        ({"alphas": [-1]}, "alphas"),
        ({"validation": 1.0}, "validation must leave"),
        ({"washout": 400}, "washout must be shorter"),
        ({"horizon": 101}, "horizon must be at most"),
        ({"horizon": 5}, r"must be input\[t \+ 1, 0\]"),
        ({"forecasts": 5}, "without a horizon"),
        ({"metric": "mse"}, "metric must be a function"),
        ({"build": build(0)}, "build must be a function"),
        ({"build": build, "hidden_size": 9}, "hidden_size must be None"),
        ({"build": lambda seed: Reservoir(1, 9)}, "must return an ESN"),
        ({"build": lambda seed: build(seed).fit(INPUT, TARGET)}, "is fitted"),
        ({"build": lambda seed: ESN(Bidirectional(Reservoir(1, 9)), 1)}, "Bidirectional"),
        ({"target": TARGET[1:]}, "length of input"),
        ({"target": np.r_[TARGET[:-1], [[np.nan]]]}, "499"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    small = {} if "build" in options else {"hidden_size": 10}
    with pytest.raises((TypeError, ValueError), match=message):
        tune(INPUT, **{"target": TARGET} | small | options)
