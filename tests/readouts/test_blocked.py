import copy
import pickle

import numpy as np
import pytest
import torch
from sklearn import linear_model
from torch.testing import assert_close

import torch_esn
from torch_esn import ESN, RLS, Ensemble, Reservoir, Ridge, metrics

DOUBLE = {"dtype": torch.float64}


@pytest.fixture
def rows():
    """Slow features, and slow errors that they can imitate for a while."""
    generator = torch.Generator().manual_seed(0)
    walks = torch.randn(700, 22, generator=generator, **DOUBLE).cumsum(0)
    return walks[:, :20], (walks[:, :2] + walks[:, 20:]) * torch.tensor([1, 1e4])


def ridge(**options):
    return Ridge(20, 2, **{"alpha": "blocked"} | options, **DOUBLE)


def model(reservoir=None, **options):
    reservoir = reservoir or Reservoir(20, 12, input_scaling=0.005, seed=0, **DOUBLE)
    return ESN(reservoir, 2, **{"alpha": "blocked"} | options)


@pytest.mark.parametrize("solver", ["cholesky", "qr", "pinv", "dual"])
def test_equals_cross_validation_by_scikit_learn(rows, solver):
    x, y = (part.numpy() for part in rows)
    weight, block = np.linspace(1, 2, 700), np.arange(700) // 128

    def fitted(alpha, kept):
        return linear_model.Ridge(alpha).fit(x[kept], y[kept], weight[kept])

    def score(alpha):
        errors = np.vstack([fitted(alpha, block != k).predict(x[block == k]) for k in range(6)]) - y
        return np.log(weight @ errors**2).sum()

    least = ridge(alpha="auto", solver=solver).fit(x, y, weight).alpha_
    best = min(least * 10 ** np.arange(0, 9, 0.5), key=score)
    found = ridge(solver=solver).fit(x, y, weight)
    assert best > 10 * least and found.alpha_ == pytest.approx(best)
    np.testing.assert_allclose(found.weight.detach(), fitted(best, block >= 0).coef_, rtol=1e-6)


@pytest.mark.parametrize("size", [3, 37, 300])
def test_the_blocks_do_not_depend_on_the_chunks(rows, size):
    found = ridge()
    for x, y in zip(*(part.split(size) for part in rows), strict=True):
        found.accumulate(x, y)
    blocks = found.statistics.blocks
    assert [block.count for block in blocks] == [128] * 5 + [60, 0, 0] and found.statistics.count == 700
    for block, x in zip(blocks, rows[0].split(128), strict=False):
        assert_close(block.feature_mean, x.mean(0))
    assert_close(found.solve().weight, ridge().fit(*rows).weight)


def test_the_statistics_serve_all_that_plain_ones_do(rows):
    blocked, plain = ridge().fit(*rows), ridge(alpha=1.0).fit(*rows)
    assert_close(blocked.statistics.pooled().gram, plain.statistics.gram)
    assert_close(blocked.statistics.target_mean, plain.statistics.target_mean)
    assert_close(blocked.solve(1.0).weight, plain.weight)
    assert_close(RLS.from_ridge(blocked).weight, plain.weight)
    assert_close(blocked.validate(plain.statistics).errors, plain.validate(blocked.statistics).errors)
    assert plain.statistics.merge(blocked.statistics).count == 1400


def test_an_unfinished_fit_is_saved_copied_and_resumed(rows, tmp_path):
    expected = model().fit(*rows).predict(rows[0])
    first, rest = zip(*(part.tensor_split([300]) for part in rows), strict=True)
    begun = model()
    state = begun.accumulate(*first)
    torch_esn.save(begun, tmp_path / "model")
    for other in (
        torch_esn.load(tmp_path / "model"),
        copy.deepcopy(begun),
        pickle.loads(pickle.dumps(begun)),
    ):
        other.accumulate(*rest, state)
        assert_close(other.solve().predict(rows[0]), expected)

    def broken():
        yield from (first, rest)
        raise KeyboardInterrupt

    options = {"continuous": True, "checkpoint": tmp_path / "fit", "checkpoint_every": 0}
    with pytest.raises(KeyboardInterrupt):
        begun.fit(broken(), **options)
    assert begun.readout.statistics.count == 300 and options["checkpoint"].exists()
    assert_close(model().fit(iter([first, rest]), **options).predict(rows[0]), expected)


def test_a_failed_block_of_updates_is_undone(rows):
    found = ridge().fit(*rows)
    before = found.progress()
    with pytest.raises(KeyboardInterrupt), found.transaction():
        found.accumulate(*rows)  # The blocks merge.
        raise KeyboardInterrupt
    assert_close(found.progress(), before, rtol=0, atol=0)


def test_jobs_merge_block_by_block(rows, tmp_path):
    paths = [tmp_path / name for name in ("first", "second", "plain")]
    for path, half in zip(paths, zip(*(part.chunk(2) for part in rows), strict=True), strict=False):
        torch_esn.save_statistics(model().fit(*half), path)
    merged = torch_esn.merge_statistics(model(), paths[:2]).readout
    assert [block.count for block in merged.statistics.blocks] == [128] * 5 + [60, 0, 0]
    assert_close(
        torch_esn.merge_statistics(model(alpha=merged.alpha_), paths[:2]).readout.weight, merged.weight
    )
    torch_esn.save_statistics(model(alpha=1.0).fit(*rows), paths[2])
    with pytest.raises(ValueError, match="alpha='blocked' gathered"):
        torch_esn.merge_statistics(model(), paths)


def test_each_member_of_an_ensemble_chooses(rows):
    members = [Reservoir(20, 12, input_scaling=0.005, seed=seed, **DOUBLE) for seed in range(2)]
    ensemble = model(Ensemble(*members), alpha="auto")
    ensemble.alpha = "blocked"
    alone = sum(model(member).fit(*rows).predict(rows[0]) for member in members) / 2
    assert_close(ensemble.fit(*rows).predict(rows[0]), alone)


def test_what_cannot_be_cross_validated_is_refused(rows):
    with pytest.raises(ValueError, match="before the rows come"):
        ridge(alpha="auto").fit(*rows).solve("blocked")
    weight = torch.ones(700, 2)
    weight[100:, 1] = 0
    with pytest.raises(ValueError, match=r"two stretches.*output 1"):
        ridge().fit(*rows, weight)
    weight[600:, 1] = 1
    assert ridge().fit(*rows, weight).fitted


@pytest.mark.parametrize("seed", range(3))
def test_mends_the_cascaded_tanks(data_dir, seed):
    table = np.genfromtxt(data_dir / "cascaded_tanks.csv", delimiter=",", skip_header=1, usecols=range(4))
    pump, test_pump, level, test_level = table.T
    tanks = ESN(Reservoir(1, 300, leak_rate=0.05, seed=seed), 1, alpha="blocked", normalize=True)
    tanks.fit(pump, level, washout=50)
    assert metrics.mse(tanks.predict(test_pump)[50:], test_level[50:]) ** 0.5 < 0.42
