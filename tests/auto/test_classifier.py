"""`Classifier` and `Regressor`, as their users meet them."""

import copy
import enum
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

import torch_esn
from examples.japanese_vowels import read
from tests.kernels.cases import run_python
from torch_esn import NotFittedError
from torch_esn.auto import Classifier, Regressor

pytestmark = pytest.mark.filterwarnings("error")


def small(kind=Classifier, **options):
    return kind(hidden_size=256, **options)


def tones(labels, steps=60, noise=0.3, seed=0):
    """(cases, time), at a pitch that rises with the label."""
    rng = np.random.default_rng(seed)
    phases = np.outer(0.3 + 0.2 * labels, np.arange(steps)) + rng.uniform(0, 7, (len(labels), 1))
    return np.sin(phases) + noise * rng.normal(size=phases.shape)


LABELS = np.arange(30) % 3
TRAIN, TEST = tones(LABELS), tones(LABELS, seed=1)


@pytest.fixture(scope="module")
def fitted():
    return small().fit(TRAIN, LABELS)


def test_japanese_vowels(data_dir):
    train, (sequences, speakers) = (
        read(data_dir / f"JapaneseVowels_{part}.ts") for part in ("TRAIN", "TEST")
    )
    assert Classifier().fit(*train).score(sequences, speakers) >= 0.985


def long_table(x):
    return pd.DataFrame({"v": x.ravel()}, pd.MultiIndex.from_product(map(range, x.shape)))


FORMS = {
    "three axes": lambda x: x[..., None],
    "list": list,
    "nested lists": np.ndarray.tolist,
    "list of columns": lambda x: list(x[..., None]),
    "tensor": torch.tensor,
    "list of tensors": lambda x: list(torch.tensor(x)),
    "frame": pd.DataFrame,
    "list of series": lambda x: [pd.Series(row) for row in x],
    "series of arrays": lambda x: pd.Series(list(x)),
    "list of frames": lambda x: [pd.DataFrame({"v": row}) for row in x],
    "sktime's multi-index": long_table,
    "rows out of order": lambda x: long_table(x).sort_index(level=[1, 0], ascending=[False, True]),
    "sktime's nested frame": lambda x: pd.DataFrame({"v": [pd.Series(row) for row in x]}),
    "padded": lambda x: np.pad(x, ((0, 0), (0, 9)), constant_values=np.nan),
    "other units": lambda x: 1e9 + 1e3 * x,
    "tiny units": lambda x: 1e-30 * x,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_answer(form, fitted):
    model = small().fit(form(TRAIN), LABELS)
    np.testing.assert_allclose(model.predict_proba(form(TEST)), fitted.predict_proba(TEST), atol=1e-4)
    assert model.predict(form(TEST)).tolist() == LABELS.tolist()


def test_answers_come_in_kind_and_the_input_is_left_alone(fitted):
    given = torch.tensor(TEST, dtype=torch.float32)
    assert fitted.predict_proba(given).dtype == torch.float32 and fitted.predict(given).dtype == torch.int64
    assert fitted.predict_proba(TEST).dtype == np.float64
    assert torch.equal(given, torch.tensor(TEST).float())


def test_a_case_does_not_depend_on_its_neighbours(fitted):
    ragged = [row[: 30 + index] for index, row in enumerate(TEST)]
    alone = np.vstack([fitted.predict_proba([row]) for row in ragged])
    np.testing.assert_allclose(fitted.predict_proba(ragged), alone, atol=1e-6)


def test_one_telling_channel_among_many_of_unequal_lengths_with_gaps():
    def recordings(seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(60, 100, 5)) * [1, 1e4, 1, 1, 0]
        x[..., 2] = 1e-3 * tones(np.tile(LABELS, 2), 100, seed=seed)
        x[rng.random(x.shape) < 0.1] = x[0, :, 0] = np.nan
        return [case[: rng.integers(60, 100)] for case in x], np.tile(LABELS, 2)

    assert Classifier().fit(*recordings(0)).score(*recordings(1)) >= 0.95


def test_gaps_are_interpolated(fitted):
    gappy, filled = TEST.copy(), TEST.copy()
    gappy[:, [0, 20]] = np.nan
    filled[:, 0], filled[:, 20] = TEST[:, 1], (TEST[:, 19] + TEST[:, 21]) / 2
    np.testing.assert_allclose(fitted.predict_proba(gappy), fitted.predict_proba(filled), atol=1e-6)


@pytest.mark.parametrize("kind", [Classifier, Regressor])
def test_labels_indexed_by_case_must_be_in_the_order_of_the_cases(kind):
    labels = pd.Series(LABELS)
    assert small(kind).fit(long_table(TRAIN), labels).score(long_table(TEST), labels) > 0.9
    with pytest.raises(ValueError, match="order in which the cases first appear"):
        small(kind).fit(long_table(TRAIN), labels[::-1])


def test_accuracy_on_noise_is_near_chance():
    noises = np.random.default_rng(0).normal(size=(10, 60, 40))
    accuracies = [small().fit(noise, np.arange(60) % 2).accuracy_ for noise in noises]
    # Each has a deviation of 0.1, since leave-one-out answers depend on each other.
    assert min(accuracies) > 0.1 and abs(np.mean(accuracies) - 0.5) < 0.1


def test_one_case_of_each_class_gives_labels_and_a_warning():
    with pytest.warns(UserWarning, match="every class has one case"):
        assert small().fit(TRAIN[:3], LABELS[:3]).score(TEST, LABELS) > 0.9


def test_channels_are_matched_by_name():
    frames = [pd.DataFrame({"tone": row, "ramp": np.arange(60.0)}) for row in TRAIN]
    model = small().fit(frames, LABELS)
    assert np.array_equal(
        model.predict_proba([f[["ramp", "tone"]] for f in frames]), model.predict_proba(frames)
    )


def test_channels_first_is_pointed_out_and_then_understood():
    last = np.stack([TRAIN, TEST], 2)
    first = last.swapaxes(1, 2)
    with pytest.warns(UserWarning, match="2 steps of 60 channels.*channels_first=True"):
        small().fit(first, LABELS)
    with pytest.raises(ValueError, match="channels_first=True"):
        small().fit([case[:, : 30 + index] for index, case in enumerate(first)], LABELS)
    model = small().fit(last, LABELS)
    with pytest.raises(ValueError, match="axes look swapped"):
        model.predict(first)
    with pytest.raises(ValueError, match="One sequence goes in a list"):
        model.predict(last[0])
    with pytest.warns(UserWarning, match="pass channels_first=False"):
        small(channels_first=True).fit(last, LABELS)
    turned = small(channels_first=True).fit(first, LABELS)
    assert np.array_equal(turned.predict_proba(list(first)), model.predict_proba(last))


NAMES = {
    "text": ["b", "c", "a"],
    "bytes": [b"b", b"c", b"a"],
    "floats": [0.5, -1.0, 7.0],
    "large": [2**62, 2**62 + 1, -1],
    "hashes": [2**63 + 1, 2**63 + 2, 1],
    "tuples": [(1, "a"), (0, "b"), (1, "c")],
    "mixed": [1, "1", 2.5],
    "dates": list(np.array(["2020-01-01", "2021-01-01", "1999-01-01"], "M8[D]")),
}


@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
def test_labels_of_any_type_come_back_also_from_a_file(names, tmp_path):
    labels = [names[label] for label in LABELS]
    model = small().fit(TRAIN, labels)
    torch_esn.save(model, tmp_path / "model")
    for one in (model, torch_esn.load(tmp_path / "model")):
        assert list(one.predict(TEST)) == labels
        assert one.score(TEST, labels[:15] + labels[16:] + labels[:1]) == 0.5


def test_labels_that_only_pickle_can_keep(tmp_path):
    labels = list(enum.Enum("Pitch", "LOW MID HIGH")) * 10
    model = small().fit(TRAIN, labels=labels)
    assert list(model.predict(TEST)) == labels
    with pytest.raises(TypeError, match="pickle takes any"):
        torch_esn.save(model, tmp_path / "model")


@pytest.mark.parametrize("kind", [Classifier, Regressor])
def test_copies_answer_alike(kind, tmp_path):
    model, blank = small(kind, seed=3).fit(TRAIN, LABELS), kind()
    torch_esn.save(model, tmp_path / "model")
    blank.load_state_dict(model.state_dict())
    for other in (
        blank,
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
        torch_esn.load(tmp_path / "model"),
    ):
        assert np.array_equal(other(TEST), model(TEST)) and other.get_params() == model.get_params()


def test_a_file_opens_in_a_new_process_without_scikit_learn(fitted, tmp_path):
    torch_esn.save(fitted, tmp_path / "model")
    source = f"""
        import sys; sys.modules["sklearn"] = None
        import numpy as np, torch_esn
        model, x = torch_esn.load({str(tmp_path / "model")!r}), np.array({TEST[:3].tolist()})
        print(model.predict(x), model.fit(x, ["a", "b", "c"]).predict(x))
    """
    assert run_python(source).strip() == "[0 1 2] ['a' 'b' 'c']"


def test_probabilities_and_accuracy_hold_on_new_cases():
    labels = np.arange(2000) % 2
    model = small().fit(tones(labels[:300], 30, noise=1.5), labels[:300])
    probabilities = model.predict_proba(tones(labels, 30, noise=1.5, seed=1))
    sureness, right = probabilities.max(1), probabilities.argmax(1) == labels
    assert 0.6 < right.mean() < 0.9 and abs(model.accuracy_ - right.mean()) < 0.07
    for third in np.array_split(np.argsort(sureness), 3):
        assert abs(sureness[third].mean() - right[third].mean()) < 0.07


def test_a_rare_class_is_found_and_balancing_finds_more():
    labels, even = 1 * (np.arange(300) < 15), np.arange(400) % 2
    train, test = tones(labels, noise=1.0), tones(even, noise=1.0, seed=1)
    plain, balanced = (small(class_weight=one).fit(train, labels).predict(test) for one in (None, "balanced"))
    assert 0.3 < plain[even == 1].mean() < balanced[even == 1].mean()
    assert (balanced == even).mean() > 0.85


def test_a_dict_of_class_weights_multiplies_the_odds(fitted, tmp_path):
    torch_esn.save(small(class_weight={2: 5}).fit(TRAIN, LABELS), tmp_path / "model")
    model, odds = torch_esn.load(tmp_path / "model"), fitted.predict_proba(TEST) * [1, 1, 5]
    np.testing.assert_allclose(model.predict_proba(TEST), odds / odds.sum(1, keepdims=True))
    assert model.class_weight == {2: 5}


def test_more_cases_than_features_stream():
    labels = np.arange(2500) % 3
    model = Classifier(hidden_size=64).fit(tones(labels), labels)
    assert model.score(TEST, LABELS) == 1 and model.accuracy_ > 0.99


def test_long_sequences_are_calibrated_on_all_their_parts():
    def late(seed):
        return np.pad(tones(LABELS[:9], 3000, seed=seed), ((0, 0), (9000, 0))) * 1e-6

    assert small().fit(late(0), LABELS[:9]).score(late(1), LABELS[:9]) == 1


def spoilt(value):
    x = TRAIN.copy()
    x[4] = value
    return x


@pytest.mark.parametrize(
    ("sequences", "labels", "message"),
    [
        (TRAIN, LABELS[1:], "one entry for each of 30 sequences"),
        (TRAIN, 0 * LABELS, "at least 2 classes"),
        (TRAIN, [None, *LABELS[1:]], "must all be known"),
        (TRAIN, TRAIN[:, 0], "use Regressor"),
        (TRAIN[0], LABELS, "one sequence goes in a list"),
        (spoilt(np.inf), LABELS, "sequence 4 must hold finite"),
        (spoilt(np.nan), LABELS, "sequence 4 must have a value"),
        ([*TRAIN[1:], []], LABELS, "sequence 29 is empty"),
    ],
)
def test_bad_data_is_named_and_changes_nothing(sequences, labels, message, fitted):
    before = fitted.predict_proba(TEST)
    with pytest.raises(ValueError, match=message):
        fitted.fit(sequences, labels)
    assert np.array_equal(fitted.predict_proba(TEST), before)


@pytest.mark.parametrize(
    "setting",
    [{"hidden_size": 0}, {"hidden_size": "big"}, {"class_weight": "even"}, {"class_weight": {"2": 5}}],
)
def test_bad_settings_are_named(setting):
    model = Classifier(**setting)
    with pytest.raises((ValueError, TypeError), match=next(iter(setting))):
        model.fit(TRAIN, LABELS)
    with pytest.raises(NotFittedError):
        model.predict(TEST)


def test_sequences_in_other_units_get_a_warning(fitted):
    with pytest.warns(UserWarning, match="other units"):
        fitted.predict(TEST + 1000)


def test_the_regressor_finds_two_targets_of_different_units():
    def waves(seed):
        pitch, size = np.random.default_rng(seed).uniform(1, 2, (2, 80))
        return size[:, None] * tones(pitch, noise=0.05, seed=seed), np.c_[pitch, 1000 * size]

    sequences, targets = waves(1)
    errors = small(Regressor).fit(*waves(0)).predict(sequences) - targets
    assert ((errors**2).mean(0) < 0.02 * targets.var(0)).all()


def test_a_grid_search_takes_ragged_sequences():
    ragged = [row[: 30 + index] for index, row in enumerate(TRAIN)]
    search = GridSearchCV(Classifier(), {"hidden_size": [16, 256]}, cv=2).fit(ragged, LABELS)
    assert search.best_score_ > 0.9


@pytest.mark.filterwarnings("default")
@parametrize_with_checks([Classifier(hidden_size=128), Regressor(hidden_size=128)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)
