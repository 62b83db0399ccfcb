import copy
import pickle

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.kernels.cases import threads
from tests.readouts.problems import assert_near, problem, weights_with_gaps
from torch_esn.readouts import GramAccumulator, NonFiniteError, QRAccumulator, Ridge, RowAccumulator, memory
from torch_esn_kernels import cpu
from torch_esn_kernels import gram as kernels

KINDS = [GramAccumulator, QRAccumulator, RowAccumulator]


def assert_holds(statistics, x, y, weight=None, tolerance=1e-12):
    weight = np.ones(len(x)) if weight is None else weight
    means = [np.average(part, 0, weight) for part in (x, y)]
    x, y = x - means[0], y - means[1]
    assert_near(statistics.feature_mean, means[0], tolerance)
    assert_near(statistics.target_mean, means[1], tolerance)
    assert_near(statistics.gram, (x.T * weight) @ x, tolerance)
    assert_near(statistics.cross, (y.T * weight) @ x, tolerance)
    assert_near(statistics.target_scatter, weight @ y**2, tolerance)
    assert statistics.count == np.count_nonzero(weight)


@given(cuts=st.lists(st.integers(0, 900), max_size=5), features=st.integers(1, 9), merged=st.booleans())
def test_any_chunking_gives_the_same_statistics(cuts, features, merged):
    x, y = problem(900, features)
    weight = np.random.default_rng(1).integers(0, 3, 900) / 2
    statistics = GramAccumulator(features, 2)
    for chunk in zip(*(np.split(part, sorted(cuts)) for part in (x, y, weight)), strict=True):
        statistics.merge(GramAccumulator(features, 2).update(*chunk)) if merged else statistics.update(*chunk)
    assert_holds(statistics, x, y, weight)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.int32])
def test_products_are_float64_whatever_the_input_and_the_casts(dtype, device):
    x, y = (torch.tensor(5 * part, device=device).to(dtype) for part in problem(600))
    statistics = GramAccumulator(7, 2).update(x[:300], y[:300]).half().float().to(torch.bfloat16)
    with torch.autocast(device.type, torch.bfloat16):
        statistics.update(x[300:], y[300:])
    assert_holds(statistics, x.double().cpu().numpy(), y.double().cpu().numpy())


@pytest.mark.parametrize("backend", ["auto", "reference"])
def test_strided_and_read_only_input_in_several_blocks_and_panels(monkeypatch, backend):
    monkeypatch.setattr(kernels, "_PANEL", 4)
    monkeypatch.setattr(kernels, "block_rows", lambda *_: 30)
    x, y = problem(700, 22)
    x, y = np.asfortranarray(x)[::-1, ::2], y[::-1]
    y.flags.writeable = False
    assert_holds(GramAccumulator(11, 2, backend=backend).update(x, y), x, y)


@pytest.mark.parametrize("instruction_set", cpu.instruction_sets())
@pytest.mark.parametrize(("rows", "features", "outputs"), [(777, 421, 2), (300, 2011, 2), (300, 203, 230)])
def test_wide_rows_on_any_number_of_threads(instruction_set, rows, features, outputs):
    generator = np.random.default_rng(0)
    x, y = 5 + generator.normal(size=(rows, features)), generator.normal(size=(rows, outputs))
    weight, results = generator.random(rows), []
    for count in (1, 3):
        with cpu.use_instruction_set(instruction_set), threads(count):
            results.append(GramAccumulator(features, outputs).update(x, y, weight))
    assert_holds(results[0], x, y, weight)
    assert torch.equal(results[0].gram, results[1].gram)


def test_queued_rows_are_copies():
    x, y = problem(40)
    statistics, reused = GramAccumulator(7, 2), torch.empty(7, dtype=torch.float64)
    for row, target in zip(x, y, strict=True):
        statistics.update(reused.copy_(torch.tensor(row)), target)
    assert_holds(statistics, x, y)


def test_offsets_cancel_no_digits_over_billions_of_rows():
    x, y = (np.round(part * 2**20) / 2**20 for part in problem(1000))
    statistics = GramAccumulator(7, 2).update(x + 2**20, y)
    for _ in range(23):
        statistics.merge(statistics)
    for start in range(0, 1000, 250):
        statistics.update(x[start : start + 250] + 2**20, y[start : start + 250])
    assert statistics.count == 1000 * (2**23 + 1)
    assert_near(statistics.gram, (2**23 + 1) * 1000 * np.cov(x.T, bias=True), 1e-13)


@pytest.mark.parametrize("backend", ["auto", "triton"])
@pytest.mark.parametrize("float32_products", [False, True])
def test_back_ends_and_float32_products(backend, float32_products, device):
    if backend == "triton":
        pytest.importorskip("triton")
    x, y = problem(300, 19)
    weight = np.linspace(0.1, 2, 300)
    statistics = GramAccumulator(19, 2, backend=backend, float32_products=float32_products, device=device)
    statistics.update(x + 1000, y, weight)
    assert_holds(statistics, x + 1000, y, weight, 1e-5 if float32_products else 1e-11)
    if float32_products:
        with pytest.raises(AssertionError):
            assert_holds(statistics, x + 1000, y, weight, 1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_error_of_a_map_from_statistics(kind):
    x, y = problem()
    gappy, weight = weights_with_gaps(y)
    matrix, bias = np.random.default_rng(2).normal(size=(2, 7)), np.array([1.0, -3])
    error = kind(7, 2).update(x, gappy, weight).mean_squared_error(matrix, bias)
    assert_near(error, np.average((x @ matrix.T + bias - y) ** 2, 0, weight))


@pytest.mark.parametrize("kind", KINDS)
def test_saved_and_copied_statistics_go_on_exactly(kind):
    x, y = problem(600)
    y, weight = weights_with_gaps(y)
    original = kind(7, 2).update(x[:100], y[:100], weight[:100])
    loaded = kind(7, 2).update(x, y, weight)
    loaded.load_state_dict(safetensors.torch.load(safetensors.torch.save(original.state_dict())))
    copies = [loaded, copy.deepcopy(original), pickle.loads(pickle.dumps(original))]
    expected = original.update(x[100:], y[100:], weight[100:]).state_dict()
    for twin in copies:
        torch.testing.assert_close(
            twin.update(x[100:], y[100:], weight[100:]).state_dict(), expected, rtol=0, atol=0
        )


@pytest.mark.parametrize("kind", KINDS)
def test_damaged_state_is_refused_and_changes_nothing(kind):
    x, y = problem()
    statistics = kind(7, 2).update(x, y)
    good = statistics.state_dict()
    for name in set(good) - {"_extra_state"}:
        for damage in (good[name][..., None], good[name] * np.nan, good[name].float(), None):
            with pytest.raises(ValueError, match="saved"):
                statistics.load_state_dict(good | {name: damage})
    with pytest.raises(ValueError, match="in_features=8"):
        statistics.load_state_dict(kind(8, 2).state_dict())
    torch.testing.assert_close(statistics.state_dict(), good, rtol=0, atol=0)


@pytest.mark.parametrize(("which", "value"), [("x", np.nan), ("y", np.inf), ("sample_weight", np.nan)])
def test_non_finite_rows_are_refused_with_their_place(which, value):
    x, y = problem()
    statistics = GramAccumulator(7, 2).update(x, y)
    bad = {"x": x.copy(), "y": y.copy(), "sample_weight": np.ones_like(y)}
    bad[which][17, 1] = value
    with pytest.raises(NonFiniteError, match=f"{which} must be finite.*row 17, column 1") as caught:
        statistics.update(**bad)
    assert (caught.value.name, caught.value.row, caught.value.column) == (which, 17, 1)
    assert_holds(statistics, x, y)


def test_bad_arguments():
    x, y = problem()
    statistics = GramAccumulator(7, 2)
    for error, message, arguments in [
        (ValueError, r"x must have shape \(..., 7\)", (x.T, y)),
        (ValueError, r"y must have shape \(300, 2\)", (x, y[1:])),
        (ValueError, "sample_weight must have shape", (x, y, np.ones(2))),
        (ValueError, "at least 0, got -1 at row 0", (x, y, -np.ones(300))),
        (TypeError, "real numbers", (x + 0j, y)),
    ]:
        with pytest.raises(error, match=message):
            statistics.update(*arguments)
    with pytest.raises(TypeError, match="GramAccumulator, got QRAccumulator"):
        statistics.merge(QRAccumulator(7, 2))
    with pytest.raises(ValueError, match="in_features=7"):
        statistics.merge(GramAccumulator(8, 2))
    assert statistics.update(x[:0], y[:0]).empty


@pytest.mark.parametrize("backend", ["auto", "reference"])
def test_an_interrupted_update_is_never_taken_for_whole(monkeypatch, backend):
    ridge = Ridge(7, 2, backend=backend).fit(*problem())

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(kernels, "add_product", interrupt)
        patch.setattr(cpu, "gram", interrupt)
        ridge.accumulate(*problem())
    with pytest.raises(RuntimeError, match="interrupted"):
        ridge.solve()


def test_a_gram_matrix_that_cannot_fit_is_refused_at_the_first_row():
    statistics = GramAccumulator(2_000_000, 1)
    with pytest.raises(MemoryError, match=r"32,000.0 GB.*IterativeRidge"):
        statistics.update(torch.ones(1, 2_000_000), torch.ones(1, 1))
    assert statistics.empty


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/job/task", "job", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/job",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_free_memory_minds_control_groups(tmp_path, line, folder, names):
    files = {
        "proc/meminfo": "MemAvailable: 100 kB",
        "proc/self/cgroup": line,
        "sys/fs/cgroup/job/task/memory.max": "max",
        f"sys/fs/cgroup/{folder}/{names[0]}": "9000",
        f"sys/fs/cgroup/{folder}/{names[1]}": "5000",
        f"sys/fs/cgroup/{folder}/memory.stat": f"{names[2]} 300",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.host_available(tmp_path) == 4300


@pytest.mark.parametrize("solver", ["cholesky", "qr", "dual"])
@pytest.mark.parametrize("weights", [None, (), (2,)])
def test_accumulating_off_the_cpu_never_waits_for_the_host(solver, weights):
    """Meta tensors raise at any read of a value."""
    ridge = Ridge(7, 2, solver=solver, device="meta")
    for rows in (300, 1, 255):
        with ridge.transaction():
            weight = None if weights is None else torch.ones(rows, *weights)
            ridge.accumulate(torch.ones(rows, 7), torch.ones(rows, 2), weight)
    assert all(part.storage.is_meta for part in ridge.statistics._parts.values())


def test_statistics_follow_the_device():
    ridge = Ridge(7, 2).fit(*problem()).to("meta", torch.float16)
    assert (ridge.statistics.gram.device.type, ridge.statistics.gram.dtype) == ("meta", torch.float64)
    assert GramAccumulator(7, 2, device="mps").update(*problem()).gram.is_cpu
