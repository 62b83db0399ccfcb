import numpy as np
import pytest
import torch
from sklearn import linear_model
from torch import nn
from torch.testing import assert_close

import torch_esn
from torch_esn import HybridESN, Reservoir, analysis, forecast_pairs

DOUBLE = {"dtype": torch.float64}


def standardised(x):
    return (x - x.mean(0)) / x.std(0, correction=0)


def hybrid(knowledge=torch.log, **options):
    reservoir = Reservoir(4, 9, input_scaling=0.3, seed=0, **DOUBLE)
    return HybridESN(reservoir, 2, knowledge=knowledge, **{"alpha": 0.1, "normalize": True} | options)


@pytest.fixture
def series():
    return 100 + 10 * torch.randn(120, 2, **DOUBLE)


@pytest.mark.parametrize("knowledge", [torch.log, torch.log_, lambda rows: np.log(rows.numpy())])
def test_equals_the_equations_in_the_users_units(series, knowledge):
    input, target = forecast_pairs(series)
    model = hybrid(knowledge).fit(input, target, washout=5, chunk_size=17)
    signal = standardised(torch.cat([input, input.log()], 1))
    features = torch.cat([signal, model.reservoir(signal)[0]], 1)
    ridge = linear_model.Ridge(alpha=0.1).fit(features[5:], target[5:])
    np.testing.assert_allclose(model.predict(input), ridge.predict(features), rtol=1e-9)
    longer = series
    for _ in range(4):
        longer = torch.cat([longer, model.predict(longer)[-1:]])
    assert_close(model.forecast(series, 4), longer[-4:])


def test_with_feedback_the_knowledge_gets_the_previous_output():
    def plant(rows):
        return (rows[:, :1] + 0.8 * rows[:, 1:]).cos()

    input, level = torch.randn(200, 1, **DOUBLE), [torch.zeros(1, 1, **DOUBLE)]
    for row in input:
        level.append(3 * plant(torch.cat([row[None], level[-1]], 1)).div(4) + 1)
    level = torch.cat(level[1:])
    reservoir = Reservoir(2, 5, feedback_size=1, seed=0, **DOUBLE)
    model = HybridESN(reservoir, 1, knowledge=plant, alpha=1e-12, normalize=True, include_output=True)
    model.fit(input[:100], level[:100], washout=1)
    assert_close(model.predict(input[100:], teacher=level[100:102])[2:], level[102:])


def test_padding_never_reaches_the_result(series):
    sequences = [series[:50], series[50:]]
    model = hybrid(normalize=False, alpha=1.0)
    model.reservoir.input_scaling = 0.001
    padded = model.fit(sequences, sequences).predict(sequences)  # The log of the padding is infinite.
    assert_close(padded[0], model.predict(sequences[0]))


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize(
    ("knowledge", "message"), [(lambda rows: rows[:, :1], "to shape"), (lambda rows: rows / 0, "finite")]
)
def test_unsound_knowledge_is_named(series, knowledge, message, normalize):
    with pytest.raises(ValueError, match=f"knowledge must.*{message}"):
        hybrid(knowledge, normalize=normalize).fit(series, series)


def test_a_failed_fit_keeps_both_scalings(series):
    model = hybrid().fit(series, series)
    before = model.predict(series)
    with pytest.raises(ValueError, match="washout"):
        model.fit([(2 * series, series)], washout=200)
    assert torch.equal(model.predict(series), before)


def test_saving(series, tmp_path):
    model, path = hybrid().fit(series, series), tmp_path / "model"
    with pytest.raises(TypeError, match=r"knowledge is a function.*state_dict"):
        torch_esn.save(model, path)
    other = hybrid()
    other.load_state_dict(model.state_dict())
    assert torch.equal(other.predict(series), model.predict(series))
    torch_esn.save_statistics(model, path)
    assert_close(torch_esn.merge_statistics(hybrid(), [path]).predict(series), model.predict(series))
    model = hybrid(nn.Linear(2, 2, **DOUBLE)).fit(series, series)
    torch_esn.save(model, path)
    assert torch.equal(torch_esn.load(path).predict(series), model.predict(series))


def test_misuse_is_named(series):
    with pytest.raises(TypeError, match="knowledge"):
        hybrid(3)
    with pytest.raises(ValueError, match="estimates"):
        HybridESN(Reservoir(1, 5), 2, knowledge=torch.log)
    with pytest.raises(ValueError, match="estimates"):
        HybridESN(Reservoir(2, 5), 2, knowledge=torch.log)
    with pytest.raises(TypeError, match="HybridESN"):
        analysis.diagnose(hybrid(), series)
