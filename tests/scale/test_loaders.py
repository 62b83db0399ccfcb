import io
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset

from tests.scale.cases import assert_same_fit, model, ragged, series, weights
from torch_esn import Reservoir, SequenceClassifier, collate, prefetch, shard
from torch_esn.data import mapped

U, Y = series(600)
PAIRS = list(zip(*ragged(), strict=True))


class Stretches(IterableDataset):
    def __iter__(self):
        return ((U[start : start + 37], Y[start : start + 37]) for start in range(0, len(U), 37))


def reusing_its_buffers():
    input, target = np.empty((50, 2)), np.empty((50, 1))
    for start in range(0, len(U), 50):
        input[:], target[:] = U[start : start + 50], Y[start : start + 50]
        yield input, target


@pytest.mark.parametrize(
    "loader",
    [
        lambda: PAIRS,
        lambda: iter(PAIRS),
        lambda: DataLoader(PAIRS, batch_size=None),
        lambda: DataLoader(PAIRS, batch_size=3, shuffle=True, collate_fn=collate),
        lambda: prefetch(DataLoader(PAIRS, batch_size=2, collate_fn=collate, num_workers=1)),
    ],
)
def test_independent_sequences(loader):
    assert_same_fit(model().fit(loader(), washout=9), model().fit(*ragged(), washout=9))


@pytest.mark.parametrize("feedback_size", [0, 1])
@pytest.mark.parametrize(
    "loader",
    [
        Stretches,
        lambda: DataLoader(Stretches()),
        reusing_its_buffers,
        lambda: prefetch(reusing_its_buffers(), 4),
    ],
)
def test_one_stream_with_a_washout_longer_than_an_item(loader, feedback_size):
    streamed = model(feedback_size=feedback_size).fit(loader(), washout=80, continuous=True)
    assert_same_fit(streamed, model(feedback_size=feedback_size).fit(U, Y, washout=80))


def test_normalize_sees_the_whole_of_a_loader():
    streamed = model(normalize=True).fit(prefetch(Stretches()), continuous=True)
    np.testing.assert_allclose(streamed.standardizer.scale, U.std(0))
    assert_same_fit(streamed, model(normalize=True).fit(U, Y))


def test_predict_streams():
    fitted = model().fit(U, Y)
    outputs = fitted.predict(Stretches(), continuous=True)
    torch.testing.assert_close(torch.cat([next(outputs), *outputs]), fitted.predict(U))


def test_a_stream_keeps_its_number_of_sequences():
    items = [(U.reshape(3, -1, 2), Y.reshape(3, -1, 1)), (U.reshape(2, -1, 2), Y.reshape(2, -1, 1))]
    with pytest.raises(ValueError, match="item 1 of the loader: input must continue 3 sequences, got 2"):
        model().fit(items, continuous=True)


@pytest.mark.parametrize("mode", ["r", "r+", "c"])
def test_memory_maps(tmp_path, mode):
    np.save(tmp_path / "data.npy", np.hstack([U, Y]))
    data = np.load(tmp_path / "data.npy", mmap_mode=mode)
    if mode != "r":
        data[:, 2] *= 2
    fitted = model().fit(data[:, :2], data[:, 2], chunk_size=100)
    assert_same_fit(fitted, model().fit(U, Y * (1 if mode == "r" else 2)))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_memory_map_does_not_stay_resident(tmp_path):
    def resident():
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) * 4096

    np.save(tmp_path / "data.npy", np.ones(2**22))
    data = np.load(tmp_path / "data.npy", mmap_mode="r")
    assert data.sum() == 2**22
    before = resident()
    mapped.release(data[::-1])
    assert before - resident() > 0.9 * data.nbytes


def test_collate_for_a_classifier_with_weights():
    sequences, labels, given = ragged()[0], [0, 1, 2, 0, 1, 2, 0], [1, 2, 1, 0, 3, 1, 1]

    def classifier():
        return SequenceClassifier(Reservoir(2, 9, seed=0, dtype=torch.float64), 3, alpha=1e-2)

    loader = DataLoader(list(zip(sequences, labels, given, strict=True)), batch_size=3, collate_fn=collate)
    assert_same_fit(classifier().fit(loader), classifier().fit(sequences, labels, sample_weight=given))
    fitted = classifier().fit(loader)
    for items in (loader, iter(sequences)):
        torch.testing.assert_close(fitted.decision_function(items), fitted.decision_function(sequences))


def test_collate_refuses_a_target_of_another_length():
    with pytest.raises(ValueError, match="target must have the length of input in sequence 1"):
        collate([(U, Y), (U, Y[1:])])


@pytest.mark.parametrize("size", [1, 3, 9])
@pytest.mark.parametrize(
    "kind", [list, np.array, torch.tensor, iter, lambda x: torch.utils.data.Subset(x, x)]
)
def test_shards_hold_every_element_once(kind, size):
    shares = [shard(kind(list(range(7))), rank, size) for rank in range(size)]
    assert sorted(int(element) for share in shares for element in share) == list(range(7))


def test_prefetch_passes_errors_on_and_leaves_no_thread():
    def failing():
        yield from PAIRS[:3]
        raise OSError("disk gone")

    fitted = model().fit(U, Y)
    before = weights(fitted)
    with pytest.raises(OSError, match="disk gone"):
        fitted.fit(prefetch(failing()))
    assert torch.equal(weights(fitted), before)
    assert not [thread for thread in threading.enumerate() if "prefetch" in thread.name]


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"), [(None, False, False), (None, True, False), (True, False, True)]
)
def test_progress_bar(monkeypatch, progress, terminal, shown):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("torch_esn.models.progress._QUIET_SECONDS", 1000)
    model().fit(U, Y, progress=progress)
    assert "600/600" in screen.getvalue() if shown else not screen.getvalue()


def test_a_long_fit_on_a_terminal_shows_a_bar(monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("torch_esn.models.progress._QUIET_SECONDS", 0)
    model().fit(*series(6000, 0))
    assert "fit" in screen.getvalue()


def seeded_fit(seed, reservoir=None):
    fitted = model(seed, noise=1e-3)
    fitted.reservoir = reservoir or fitted.reservoir
    return weights(fitted.fit(*series(6000, seed), washout=20, chunk_size=1500))


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("shared", [False, True])
def test_fits_in_threads_equal_serial_ones(two_threads, shared):
    reservoirs = [model(noise=1e-3).reservoir if shared else None] * 8
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(seeded_fit, range(8), reservoirs))
    torch.testing.assert_close(together, list(map(seeded_fit, range(8), reservoirs)), rtol=0, atol=1e-9)


class Fits(Dataset):
    def __len__(self):
        return 4

    def __getitem__(self, seed):
        return seeded_fit(seed)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_fits_in_forked_workers_equal_serial_ones(two_threads):
    serial = [seeded_fit(seed) for seed in range(4)]  # The parent's thread pools exist before the fork.
    loader = DataLoader(Fits(), batch_size=None, num_workers=2, multiprocessing_context="fork", timeout=300)
    torch.testing.assert_close(list(loader), serial, rtol=0, atol=1e-9)
