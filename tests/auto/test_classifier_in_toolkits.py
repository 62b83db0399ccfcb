"""`Classifier` and `Regressor` inside aeon and sktime, where those are installed."""

import numpy as np
import pytest

from tests.auto.test_classifier import LABELS, TEST, TRAIN, small

NAMES = np.array(["a", "b", "c"])[LABELS]
FIRST, SECOND = np.stack([TRAIN, TRAIN**2], 1), np.stack([TEST, TEST**2], 1)


def test_in_aeon():
    ours = pytest.importorskip("torch_esn.aeon", exc_type=ModuleNotFoundError)
    from aeon.classification.compose import ClassifierEnsemble, ClassifierPipeline
    from aeon.regression.compose import RegressorPipeline
    from aeon.transformations.collection import Normalizer

    ragged = [case[:, : 30 + index] for index, case in enumerate(FIRST)]
    members = [ours.Classifier(256, seed) for seed in (0, 1)]
    for model in (ClassifierPipeline(Normalizer(), members[0]), ClassifierEnsemble(members)):
        assert model.fit(ragged, NAMES).score(SECOND, NAMES) == 1
    regressor = RegressorPipeline(Normalizer(), ours.Regressor(256))
    assert regressor.fit(FIRST, LABELS + 0.5).score(SECOND, LABELS + 0.5) > 0.9
    plain = ClassifierPipeline(Normalizer(), small(channels_first=True))
    assert plain.fit(FIRST[:, :1], NAMES).score(SECOND[:, :1], NAMES) == 1


def test_in_sktime():
    ours = pytest.importorskip("torch_esn.sktime", exc_type=ModuleNotFoundError)
    from sktime.datatypes import convert_to
    from sktime.transformations.series.exponent import ExponentTransformer

    assert (ExponentTransformer(1) * ours.Classifier(256)).fit(FIRST, NAMES).score(SECOND, NAMES) == 1
    assert (ExponentTransformer(1) * small()).fit(FIRST[:, :1], NAMES).score(SECOND[:, :1], NAMES) == 1
    for form in ("numpy3D", "pd-multiindex", "nested_univ", "df-list"):
        train, test = (convert_to(part, form) for part in (FIRST, SECOND))
        for model in (small(channels_first=True), ours.Classifier(256)):
            assert model.fit(train, NAMES).score(test, NAMES) == 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Classifier", "Regressor"])
@pytest.mark.parametrize(
    ("toolkit", "checks"), [("aeon", "testing.estimator_checking"), ("sktime", "utils.estimator_checks")]
)
def test_their_own_checks(toolkit, checks, kind):
    ours = pytest.importorskip(f"torch_esn.{toolkit}", exc_type=ModuleNotFoundError)
    results = pytest.importorskip(f"{toolkit}.{checks}").check_estimator(getattr(ours, kind))
    results.pop(f"test_class_has_doctest_example[{kind}]", None)  # a rule for sktime's own manual
    assert results and not {
        name: one for name, one in results.items() if "FAILED" in str(one) or isinstance(one, Exception)
    }
