import tracemalloc

import numpy as np
import pytest
import torch
from scipy import sparse

from torch_esn import Reservoir, reservoirs
from torch_esn.reservoirs import spectrum, weights
from torch_esn.reservoirs.circular_law import radius_quantiles
from torch_esn.reservoirs.spectrum import spectral_radius
from torch_esn_kernels import cpu


def dense_radius(matrix):
    return np.abs(np.linalg.eigvals(matrix.toarray())).max()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("units", [1, 2, 30, 257, 500])
@pytest.mark.parametrize("options", [{}, {"fan_in": 2, "distribution": "normal"}, {"density": 1.0}], ids=str)
def test_radius_is_as_asked(units, options, seed):
    reservoir = Reservoir(1, units, spectral_radius=1.3, seed=seed, **options)
    assert dense_radius(reservoir.to_scipy()) == pytest.approx(1.3, rel=1e-3)


@pytest.mark.parametrize(
    "matrix",
    [
        lambda: reservoirs.cycle(1, 400).to_scipy(),
        lambda: reservoirs.cycle(1, 600, jump=7).to_scipy(),
        lambda: reservoirs.small_world(1, 400, rewiring=0).to_scipy(),
        lambda: reservoirs.orthogonal(1, 300).to_scipy(),
        lambda: reservoirs.euler(1, 400).to_scipy(),
        lambda: abs(Reservoir(1, 400).to_scipy()),
        lambda: sparse.csr_array(np.ones((300, 300))),
        lambda: Reservoir(1, 300).to_scipy() * 1e-30,
        lambda: sparse.block_diag([Reservoir(1, 270, spectral_radius=r).to_scipy() for r in (0.9, 0.905)]),
    ],
)
def test_structured_matrices(matrix):
    matrix = matrix()
    assert spectral_radius(matrix) / dense_radius(matrix) == pytest.approx(1, rel=1e-3)


def test_a_seed_gives_the_same_radius_on_every_instruction_set_and_with_none(monkeypatch):
    matrix = Reservoir(1, 700, spectral_radius=None, seed=0).to_scipy()
    radii = set()
    for name in cpu.instruction_sets():
        with cpu.use_instruction_set(name):
            radii.add(spectral_radius(matrix))
    monkeypatch.setattr(cpu, "_problem", "its extension is missing")
    monkeypatch.setattr(cpu, "_native", None)
    assert radii == {spectral_radius(matrix)}


@pytest.mark.parametrize("link", [1e-3, 1e-9])
def test_a_radius_far_below_the_largest_weight(link):
    """High powers of such a matrix underflow, unless they are rescaled on the way."""
    matrix = link * Reservoir(1, 300, seed=0).to_scipy()
    expected = dense_radius(matrix)
    scales = sparse.diags_array(np.r_[1 / link, np.ones(299)])
    similar = scales @ matrix @ sparse.diags_array(1 / scales.diagonal())
    assert spectral_radius(similar) == pytest.approx(expected, rel=1e-3, abs=0)


def test_large_reservoir_grows_at_its_radius_and_needs_no_dense_array():
    tracemalloc.start()
    matrix = Reservoir(1, 5000, spectral_radius=1.0, dtype=torch.float64).to_scipy()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000**2
    vector, norms = np.ones(5000), []
    for _ in range(2):
        for _ in range(5000):
            vector = matrix @ vector
        norms.append(np.linalg.norm(vector))
    assert (norms[1] / norms[0]) ** (1 / 5000) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    "weight", [np.zeros((4, 4)), np.triu(np.ones((400, 400)), 1), np.array([[1.0, 1], [-1, -1]])]
)
def test_a_nilpotent_matrix_cannot_be_scaled(weight):
    with pytest.raises(ValueError, match="every eigenvalue.*is zero"):
        Reservoir.from_weights(weight, None, spectral_radius=0.9)


def test_a_large_matrix_that_cancels_itself_cannot_be_scaled():
    with pytest.raises(ValueError, match="every eigenvalue.*is zero"):
        Reservoir.from_weights(np.tile([1.0, -1], (256, 128)), None, spectral_radius=0.9)


@pytest.mark.parametrize("units", [16, 32, 100, 256, 1000])
@pytest.mark.parametrize("back", [1e-3, 0.1, -0.5, 0.9, 10])
def test_a_delay_line_with_backward_links(units, back):
    """Dense solvers are off by up to a half here (Rodan and Tiňo 2011, their DLRB)."""
    order = np.random.default_rng(0).permutation(units)
    line = (np.eye(units, k=-1) + back * np.eye(units, k=1))[order][:, order]
    exact = 2 * abs(back) ** 0.5 * np.cos(np.pi / (units + 1))
    assert spectral_radius(sparse.csr_array(line)) == pytest.approx(exact, rel=1e-3)


def test_a_ring_with_backward_links_is_left_as_it_is():
    ring = np.roll(np.eye(20), 1, 0)
    assert spectral_radius(sparse.csr_array(ring + 0.01 * ring.T)) == pytest.approx(1.01, rel=1e-9)


def drawn(units, seed, fan_in=10, density=None, distribution="uniform"):
    return weights.random_matrix(np.random.default_rng(seed), units, fan_in, density, distribution).tocsr()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("options", [{}, {"fan_in": 1}, {"fan_in": 3, "distribution": "binary"}], ids=str)
def test_a_small_matrix_has_all_the_digits_of_a_dense_solver(options, seed):
    matrix = drawn(100, seed, **options)
    assert spectral_radius(matrix) == pytest.approx(dense_radius(matrix), rel=1e-9)


def test_small_matrices_on_which_iteration_would_go_wrong():
    chain = np.triu(np.ones((100, 100)), 1)
    assert spectral_radius(sparse.csr_array(chain)) == 0
    assert spectral_radius(sparse.csr_array(chain + 0.5 * np.eye(100))) == 0.5
    assert spectral_radius(reservoirs.orthogonal(1, 100, spectral_radius=0.7).to_scipy()) == pytest.approx(
        0.7
    )
    assert spectral_radius(sparse.diags_array(np.r_[1.0, 1.01, np.full(98, 0.5)]).tocsr()) == 1.01
    assert spectral_radius(drawn(100, 0) * 1e-200) == pytest.approx(
        dense_radius(drawn(100, 0)) * 1e-200, rel=1e-9, abs=0
    )


@pytest.mark.parametrize("options", [{}, {"density": 0.004}], ids=str)
def test_the_law_of_the_radius_holds_as_often_as_it_says(options):
    matrices = [drawn(1500, seed, **options) for seed in range(40)]
    radii = np.array([spectral_radius(matrix) for matrix in matrices])
    low, high = np.transpose([radius_quantiles(matrix, [0.25, 0.75]) for matrix in matrices])
    # A quarter of 40 on each side, to within 2.5 deviations.
    assert 3 <= (radii < low).sum() <= 17 and 3 <= (radii > high).sum() <= 17


@pytest.mark.parametrize("loop", [[0], [0, 1], [0, 1, 2, 3, 4]])
def test_the_law_says_nothing_of_a_matrix_with_a_heavy_loop(loop):
    matrix = drawn(1500, 0).tolil()
    matrix[loop, np.roll(loop, 1)] = 1.9
    assert radius_quantiles(matrix.tocsr(), [0.5]) is None


def test_only_a_huge_matrix_of_random_signs_is_spared_the_iteration(monkeypatch):
    monkeypatch.setattr(spectrum, "spectral_radius", lambda _: 100.0)
    largest = Reservoir(1, 600_000, spectral_radius=1.0, fan_in=4, distribution="binary").values.max()
    assert 1.001 < 1 / (2 * largest.item()) < 1.003  # beyond the rim, which is at √4
    for units, distribution in [(300_000, "binary"), (600_000, lambda _, shape: np.ones(shape))]:
        measured = Reservoir(1, units, spectral_radius=1.0, fan_in=4, distribution=distribution)
        assert measured.values.max().item() == pytest.approx(1 / 100)
