import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from torch_esn import datasets


def field(steps, **options):
    return datasets.kuramoto_sivashinsky(steps, seed=0, dtype=torch.float64, **options).numpy()


@pytest.mark.parametrize("antidiffusion", [1.0, 1.3])
def test_follows_an_implicit_integrator_on_the_grid(antidiffusion):
    length, points = 22.0, 64
    options = {"length": length, "points": points, "antidiffusion": antidiffusion, "transient": 200}
    # The periodic differentiation matrix, in closed form.
    gaps = np.subtract.outer(np.arange(points), np.arange(points))
    first = np.where(gaps, (-1.0) ** gaps / np.tan(np.pi * (gaps + (gaps == 0)) / points), 0) * np.pi / length
    second = first @ first
    linear = -antidiffusion * second - second @ second

    def error(substeps):
        found = field(21, substeps=substeps, **options)
        exact = solve_ivp(
            lambda _, u: linear @ u - u * (first @ u),
            (0, 5),
            found[0],
            "Radau",
            jac=lambda _, u: linear - np.diag(first @ u) - u[:, None] * first,
            rtol=1e-9,
            atol=1e-9,
        ).y[:, -1]
        assert np.abs(exact - found[0]).max() > 0.3
        return np.abs(found[-1] - exact).max()

    assert error(1) < 2e-3 and error(8) < 1e-5


def test_points_and_dt_only_sample_the_field():
    fine = field(41, points=256, transient=0)
    np.testing.assert_allclose(field(11, points=16, dt=1.0, transient=0), fine[::4, ::16], atol=1e-9)


def test_has_the_known_amplitude_and_wavelength():
    u = field(2000)
    power = (np.abs(np.fft.rfft(u)) ** 2).mean(0)
    assert abs(u.mean()) < 1e-12 and 1.25 < u.std() < 1.4
    assert 0.55 < 2 * np.pi * power.argmax() / 100 < 0.8  # the fastest growth is at 1 / √2
