"""A setting takes effect or raises, and nothing that a user adds to a module is skipped."""

import inspect

import numpy as np
import pytest
import torch
from torch import nn

import torch_esn
from tests.faults.cases import QUIET, WAVES, U, Y, ensemble, esn, gap, layer
from torch_esn import (
    ES2N,
    ESN,
    RLS,
    Cell,
    Reservoir,
    Ridge,
    SequenceClassifier,
    Stack,
    baselines,
    forecast_pairs,
    readouts,
)

pytestmark = QUIET
COMPONENTS = {
    "esn": esn,
    "classifier": lambda: SequenceClassifier(layer(), 2),
    "reservoir": layer,
    "ensemble": ensemble,
    "stack": lambda: Stack(layer()),
    "nvar": lambda: torch_esn.NVAR(2),
    "es2n": lambda: ES2N(2, 5),
    "liquid": lambda: torch_esn.Liquid(2, 12),
    "pool": torch_esn.MeanPool,
    "start": lambda: torch_esn.StartState(3, 4),
    "rnn": lambda: baselines.RNN(1, 2, 1),
    "ridge": lambda: Ridge(3, 1),
    "averaged": lambda: readouts.AveragedRidge([[0], [1]], 2, 1),
    "iterative": lambda: readouts.IterativeRidge(3, 1, alpha=1.0),
    "rls": lambda: RLS(3, 1),
    "lms": lambda: readouts.LMS(3, 1),
    "bpdc": lambda: readouts.BPDC(3, 1),
    "gram": lambda: readouts.GramAccumulator(3, 1),
}


@pytest.mark.parametrize("kind", COMPONENTS)
def test_no_argument_of_a_constructor_takes_nonsense_later(kind):
    component = COMPONENTS[kind]()
    constructors = [base.__init__ for base in type(component).__mro__ if "torch_esn" in base.__module__]
    names = {name for constructor in constructors for name in inspect.signature(constructor).parameters}
    for name in names - {"self", "args", "kwargs"}:
        with pytest.raises((AttributeError, RuntimeError, TypeError, ValueError), match=f"{name}|nonsense"):
            setattr(component, name, "nonsense")


@pytest.mark.parametrize("reservoir", [layer, ensemble])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("solver", "qr"),
        ("alpha", 3.0),
        ("normalize", True),
        ("teacher_noise", 0.1),
        ("output_activation", "identity"),
    ],
)
def test_a_models_setting_takes_effect(reservoir, name, value):
    model, built = esn(reservoir()), esn(reservoir(), **{name: value})
    setattr(model, name, value)
    for each in (model, built):
        each.accumulate(U, Y)
    assert getattr(model, name) == value
    assert torch.equal(model.solve().predict(U), built.solve().predict(U))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("leak_rate", 0.3),
        ("input_scaling", [0.1, 2]),
        ("feedback_scaling", 0.2),
        ("bias_scaling", 1),
        ("decay", 0.5),
        ("spectral_radius", 0.4),
        ("activation", "sigmoid"),
    ],
)
def test_a_reservoirs_setting_takes_effect(name, value):
    reservoir, input = layer(feedback_size=1), torch.rand(20, 3)
    setattr(reservoir, name, value)
    torch.testing.assert_close(reservoir(input), layer(feedback_size=1, **{name: value})(input))


def test_other_settings_that_take_effect():
    online = ESN(layer(), 1, readout=RLS)
    online.alpha = 50.0
    want = ESN(layer(), 1, readout=RLS(52, 1, alpha=50.0)).adapt(U, Y)[0]
    assert torch.equal(online.adapt(U, Y)[0], want)
    with pytest.warns(UserWarning, match="takes effect only at the next fit"):
        online.alpha = 1.0
    gru = baselines.GRU(2, 3, 1, seed=0)
    gru.normalize = False
    assert torch.equal(
        gru.fit(U, Y, epochs=1).predict(U),
        baselines.GRU(2, 3, 1, seed=0, normalize=False).fit(U, Y, epochs=1).predict(U),
    )
    model = esn().fit(U, Y)
    model.reservoir.batch_first = False
    assert gap(model.predict(U[:, None])[:, 0], model.predict(U)) == 0


def test_a_setting_that_cannot_take_effect_raises_and_changes_nothing():
    model = esn().fit(U, Y)
    want = model.predict(U)
    for holder, name, value, advice in [
        (model, "squares", True, "build a new one"),
        (model, "spectral_radius", 0.5, "set it on its .reservoir"),
        (model, "keep_statistics", True, "set it on its .readout"),
        (model, "normalize", True, "has seen data"),
        (model.reservoir, "seed", 3, "build a new one"),
        (model.reservoir, "dtype", torch.float64, "build a new one"),
        (ES2N(2, 5), "input_scaling", 0.1, "set it on its .inner"),
        (ESN(layer(), 1, readout=RLS), "solver", "qr", "no setting of this readout"),
        (readouts.Harvested(nn.Linear(2, 1), 2, 1), "epochs", 3, "build a new one"),
    ]:
        with pytest.raises(AttributeError, match=f"{name}.*{advice}"):
            setattr(holder, name, value)
    assert torch.equal(model.predict(U), want)
    model.solver = "qr"
    with pytest.raises(ValueError, match="fit again"):
        model.solve()
    assert isinstance(model.fit(U, Y).readout.statistics, readouts.QRAccumulator)


def test_notes_and_subclasses_may_use_any_name():
    class Own(Reservoir):
        def __init__(self, fan_in, spectral_radius):
            super().__init__(2, 20, fan_in=fan_in, spectral_radius=spectral_radius)
            self.fan_in, self.spectral_radius = fan_in, spectral_radius

    model = esn(Own(3, 0.5))
    model.hidden_size, model.spectral_radius, model.device, model.label = 20, 0.5, "cpu", "first try"
    assert (model.reservoir.fan_in, model.reservoir.spectral_radius, model.label) == (3, 0.5, "first try")


def test_options_without_effect_are_reported():
    for ignored in (
        lambda: layer(fan_in=3, density=0.1),
        lambda: layer().rescaled(feedback_scaling=0.1),
        lambda: torch_esn.reservoirs.intrinsic_plasticity(layer(activation="sigmoid"), U, std=0.5, epochs=1),
    ):
        with pytest.warns(UserWarning, match="has no effect"):
            ignored()


class Doubled(Reservoir):
    def forward(self, input, state=None, *, lengths=None):
        return super().forward(2 * input, state, lengths=lengths)


class Clipped(Ridge):
    def forward(self, x):
        return super().forward(x).clamp(-0.5, 0.5)


class Shrunk(ESN):
    def run(self, input, state, lengths):
        output, state = super().run(input, state, lengths)
        return 0.9 * output, state


@pytest.mark.parametrize("how", ["forward", "pre-hook", "patch", "readout", "readout hook", "model"])
def test_forecasts_and_single_steps_honour_what_predict_honours(how):
    reservoir = layer(1, Doubled if how == "forward" else Reservoir, dtype=torch.float64)
    options = {"readout": Clipped(51, 1, alpha=1e-4)} if how == "readout" else {"alpha": 1e-4}
    model = (Shrunk if how == "model" else ESN)(reservoir, 1, **options)
    if how == "pre-hook":
        reservoir.register_forward_pre_hook(lambda _, given: (given[0] / 2, *given[1:]))
    elif how == "patch":
        reservoir.run = lambda input, state, lengths: Reservoir.run(reservoir, input / 2, state, lengths)
    elif how == "readout hook":
        model.readout.register_forward_hook(lambda *call: 0.9 * call[2])
    series = known = torch.tensor(WAVES[:, :1])
    model.fit(*forecast_pairs(series), washout=100)
    for _ in range(5):
        known = torch.cat([known, model.predict(known)[-1:]])
    assert gap(model.forecast(series, 5), known[-5:]) < 1e-8
    with torch.no_grad():
        assert gap(model(series[-1:], model(series[:-1])[1])[0], known[600:601]) < 1e-8


def test_a_fits_noise_and_reports_reach_a_reservoir_inside_a_layer_of_the_users():
    class Wrapper(Cell):
        def __init__(self, inner):
            super().__init__(2, 50, 50)
            self.inner, self.steps = inner, 0

        def step(self, input, state):
            self.steps += 1
            return self.inner(input[:, None], state)[1]

    quiet, noisy, again = (
        esn(Wrapper(layer(noise=noise))).eval().fit(U[:200], Y[:200]) for noise in (0, 0.3, 0.3)
    )
    assert noisy.reservoir.steps == 200 and noisy.reservoir.inner._noise.run is None
    assert torch.equal(noisy.readout.weight, again.readout.weight)
    assert gap(noisy.readout.weight, quiet.readout.weight) > 0.1
    with pytest.warns(UserWarning, match="saturated"):
        esn(Stack(nn.Identity(), layer())).fit(1e3 * U, Y)
    assert np.isfinite(gap(noisy.predict(U), Y))


@pytest.mark.parametrize(("name", "value"), [("spectral_radius", 0.5), ("activation", "sigmoid")])
def test_a_setting_that_outdates_a_fit_is_reported_until_the_next(name, value):
    model, classifier = esn().fit(U, Y), SequenceClassifier(layer(), 2).fit([U, -U], [0, 1])
    for each in (model, classifier):
        setattr(each.reservoir, name, value)
    for use in (lambda: model.predict(U), lambda: model.accumulate(U, Y), lambda: classifier.predict(U)):
        with pytest.warns(UserWarning, match=f"{name} was changed after"):
            use()
    assert torch.equal(model.fit(U, Y).predict(U), esn(layer(**{name: value})).fit(U, Y).predict(U))


def test_what_an_attribute_or_an_ensemble_would_drop_is_reported():
    with pytest.warns(UserWarning, match=r"washout has no effect.*pass it to fit"):
        esn().washout = 50
    with pytest.warns(UserWarning, match="only its members' weights"):
        torch_esn.Ensemble(layer(kind=Doubled))
