"""Each kernel, in each launch shape, against the reference."""

import functools
from types import SimpleNamespace

import pytest
import torch
from torch.utils._pytree import tree_map_only

from tests.gpu.support import DAMAGE, DEVICE, assert_agrees, damaged, without_gpu
from torch_esn_kernels import ACTIVATIONS, cuda, reference, self_check, shapes, triton
from torch_esn_kernels.self_check import example, moved
from torch_esn_kernels.tape import Tape
from torch_esn_kernels.triton import backward, closed_loop, forward, time_loop

# Empty rows, short ones, and two that are too long to pack, of which one has more entries than a tile.
UNEVEN = [0, 260, 50, *(row % 7 for row in range(100)), 0]


@pytest.fixture
def backend(request, monkeypatch, memory_watch):
    """A back end that takes one launch shape at any size. Tiles are short, so small tests span several."""
    name, _, shape = request.param.rpartition(" ")
    module = request.getfixturevalue("cuda_backend") if name == "cuda" else triton
    monkeypatch.setitem(time_loop._TILE_ROWS, 1, 64)
    functions = [function for function in ("advance", *module.SHAPES_OF) if hasattr(module, function)]
    shaped = {one: functools.partial(getattr(module, one), shape=shapes.SHAPES[shape]) for one in functions}
    return SimpleNamespace(**shaped, weight_gradient=triton.weight_gradient)


def on(*cases):
    return pytest.mark.parametrize(("backend", "function"), cases, indirect=["backend"])


EACH_KERNEL = [
    *(("single", function) for function in self_check.RECURRENT),
    ("cuda single", "recurrence"),
    ("cuda single", "generate"),
]
EACH_SHAPE = [
    (f"{prefix}{shape.name}", function)
    for prefix, module in (("", triton), ("cuda ", cuda))
    for function, its_shapes in module.SHAPES_OF.items()
    for shape in its_shapes
]


@on(*EACH_SHAPE, ("single", "weight_gradient"))
def test_uneven_rows_and_ragged_lengths(backend, function, request):
    batch = 9 if "wide" in request.node.name else 2  # past one program's lanes
    assert_agrees(backend, function, example(UNEVEN, batch, steps=2, outputs=5).arguments(function))


@on(("spread", "recurrence"), ("dense", "recurrence"), ("dense", "adjoint"), ("dense", "generate"))
def test_replayed_steps_follow_the_clock(backend, function, monkeypatch):
    """Two steps, and then four at a time, of which the last lie past the end."""
    monkeypatch.setattr(time_loop, "FEWEST_REPLAYED", 4)
    assert_agrees(backend, function, example([2] * 9, batch=1, steps=7).arguments(function))


@on(*((name, "advance") for name in ("single", "wide", "cuda single", "cuda spread", "cuda spread_wide")))
def test_windows_share_a_tape_and_are_held_inside_it(backend, function):
    operands = example([2] * 9, batch=2, steps=3)
    network, input, _, _, drive, jitter, _ = moved(operands.arguments("recurrence"), DEVICE, torch.float64)
    tape, state = Tape.of(input, 9, True, drive, jitter, "all"), example([2] * 9, batch=4, steps=0).state
    lengths, starts = torch.tensor([[3, 2, 3, 1], [4, 1, 2**62, -(2**62)]], device=DEVICE)
    final = backend.advance(network, tape, state.to(DEVICE), lengths, starts)

    line = [part.flatten(0, 1)[None] for part in (operands.input, operands.drive, operands.jitter)]
    expected = torch.zeros(6, 9, dtype=torch.float64)
    for row, window in enumerate([slice(4, 6), slice(1, 3), slice(6, 6), slice(0, 1)]):
        signal, *extras = (part[:, window] for part in line)
        run = reference.recurrence(operands.network, signal, state[row, None], None, *extras)
        expected[window] = run.states[0]
        assert self_check.relative_error(final[row], run.final[0]) < 1e-12
    assert self_check.relative_error(tape.states.flatten(0, 1), expected) < 1e-12


def test_weight_gradient_with_the_steps_shared_out(monkeypatch, memory_watch):
    monkeypatch.setattr(shapes, "multiprocessors", lambda device: 108)
    arguments = example([3] * 70, batch=3, steps=7).arguments("weight_gradient")
    assert_agrees(triton, "weight_gradient", arguments, torch.float32)


@on(*EACH_KERNEL)
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_activations_in_float32(backend, function, activation):
    operands = example([2] * 37, batch=1, steps=2)
    operands = operands._replace(
        network=operands.network._replace(activation=activation),
        loop=operands.loop._replace(activation=activation, square_weight=None, bias=operands.loop.bias.abs()),
        lengths=None,
    )
    assert_agrees(backend, function, operands.arguments(function), torch.float32)


@on(("single", "recurrence"), ("cuda single", "recurrence"))
@pytest.mark.parametrize("dtype", self_check.TOLERANCES)
@pytest.mark.parametrize("activation", ["tanh", "sigmoid", "relu"])
def test_activations_are_accurate_at_every_size(backend, function, activation, dtype):
    sizes = torch.cat([torch.logspace(-30, 1.3, 40), torch.linspace(0.4, 0.6, 15), torch.tensor([1e30])])
    points = torch.cat([sizes, -sizes, torch.tensor([0, torch.inf, -torch.inf, torch.nan])]).to(dtype)
    operands = example([0] * len(points), batch=1, steps=1, channels=0)
    network = operands.network._replace(bias=points, activation=activation)
    run = backend.recurrence(*moved((network, operands.input, operands.state), DEVICE, dtype), keep="all")
    expected = ACTIVATIONS[activation](points.double())
    tolerance = self_check.TOLERANCES[dtype]
    torch.testing.assert_close(
        run.activated[0, 0].cpu().double(), expected, rtol=tolerance, atol=0, equal_nan=True
    )


@on(("wide", "recurrence"), ("cuda single", "recurrence"))
@pytest.mark.parametrize("keep", ["final", "states"])
def test_what_is_kept_and_what_padding_holds(backend, function, keep):
    operands = example([2] * 9, batch=4, steps=3)
    padding = (torch.arange(3) >= operands.lengths[:, None])[..., None]
    input = operands.input.masked_fill(padding, torch.nan)
    assert_agrees(
        backend, function, (operands.network, input, operands.state, operands.lengths, None, None, keep)
    )


@on(*EACH_SHAPE, ("single", "weight_gradient"))
@pytest.mark.parametrize(
    ("rows", "batch", "steps", "channels"),
    [([2] * 40, 0, 2, 1), ([2] * 40, 2, 0, 1), ([2], 1, 2, 0), ([0] * 3, 1, 1, 70)],
    ids=["no batch", "no steps", "no input", "no weights"],
)
def test_empty_sizes(backend, function, rows, batch, steps, channels):
    assert_agrees(backend, function, example(rows, batch, steps, channels).arguments(function))


def scattered(operand):
    """The same values with reversed strides, gaps and an offset."""
    room = operand.new_empty(*reversed(operand.shape), 2)[..., 1]
    return room.permute(*reversed(range(operand.dim()))).copy_(operand)


@on(*EACH_SHAPE, ("single", "weight_gradient"))
def test_any_strides_and_operands_are_left_alone(backend, function):
    arguments = example([2] * 40, batch=2, steps=2).arguments(function)
    given = tree_map_only(torch.Tensor, scattered, moved(arguments, DEVICE, torch.float64))
    for _ in range(2):
        error = self_check.relative_error(
            getattr(backend, function)(*given), getattr(reference, function)(*arguments)
        )
        assert error < 1e-12


@on(*EACH_KERNEL[:2], ("dense", "recurrence"), ("cuda single", "recurrence"))
def test_weights_changed_in_place_are_seen(backend, function):
    operands = moved(example([2] * 9, batch=1, steps=2), DEVICE, torch.float64)
    getattr(backend, function)(*operands.arguments(function))
    operands.network.values.data.mul_(-2)
    operands.network.columns.data.copy_(operands.network.columns.flip(0))
    expected = getattr(reference, function)(*moved(operands.arguments(function), "cpu", torch.float64))
    assert (
        self_check.relative_error(getattr(backend, function)(*operands.arguments(function)), expected) < 1e-12
    )


@pytest.fixture
def unread_indices(monkeypatch):
    """As on a GPU, where the host does not look at indices or lengths."""
    for module in (forward, backward, closed_loop):
        monkeypatch.setattr(module, "check_on_host", lambda *_: None)


@on(*EACH_KERNEL, ("dense", "recurrence"), ("cuda spread", "recurrence"))
@pytest.mark.parametrize("damage", DAMAGE, ids=str)
def test_a_damaged_index_gives_nan(backend, function, damage, unread_indices):
    operands = damaged(example([2] * 40, batch=1, steps=1), *damage)
    operands = operands._replace(network=operands.network._replace(activation="relu"))
    result = getattr(backend, function)(*moved(operands.arguments(function), DEVICE, torch.float32))
    assert (result[1] if isinstance(result, tuple) else result).isnan().any()


@on(("single", "recurrence"), ("cuda single", "recurrence"))
@pytest.mark.parametrize("column", [-1, 40])
def test_a_damaged_column_of_a_long_row_gives_nan(backend, function, column, unread_indices):
    operands = damaged(example([1] * 39 + [70], batch=1, steps=1), "columns", -1, column)
    final = backend.recurrence(*moved(operands.arguments(function), DEVICE, torch.float32)).final
    assert final[0].isnan().tolist() == [False] * 39 + [True]


@on(("single", "recurrence"), ("cuda single", "recurrence"))
def test_padding_never_meets_an_infinite_state(backend, function):
    operands = example([0, 1, 3], batch=1, steps=1)
    state = torch.full((1, 3), torch.inf)
    run = backend.recurrence(
        *moved((operands.network, operands.input, state), DEVICE, torch.float64), keep="all"
    )
    assert run.activated[0, 0, :2].isfinite().all()


@on(
    ("wide", "recurrence"),
    ("wide", "adjoint"),
    ("cuda single", "recurrence"),
    ("cuda spread_wide", "recurrence"),
)
def test_lengths_out_of_range_act_as_in_the_reference(backend, function, unread_indices):
    operands = example([2] * 9, batch=4, steps=2)._replace(lengths=torch.tensor([-(2**63), -1, 2**32 + 1, 3]))
    assert_agrees(backend, function, operands.arguments(function))


@without_gpu
@pytest.mark.parametrize("function", self_check.RECURRENT)
def test_damage_on_the_host_raises(function):
    operands = example([2] * 40, batch=1, steps=1)
    for damage in DAMAGE:
        with pytest.raises(ValueError, match="row_starts must rise"):
            getattr(triton, function)(*damaged(operands, *damage).arguments(function))
    if function in ("recurrence", "adjoint"):
        with pytest.raises(ValueError, match=r"lengths must lie in \[0, 1\], got 2"):
            getattr(triton, function)(*operands._replace(lengths=torch.tensor([2])).arguments(function))


@without_gpu
def test_steps_past_the_longest_length_are_skipped(memory_watch):
    operands = example([2] * 9, batch=5, steps=50)
    for longest in (0, 2):
        triton.recurrence(
            *operands._replace(lengths=torch.tensor([0, longest, 0, 0, 0])).arguments("recurrence")
        )
        assert memory_watch.barriers == longest


@without_gpu
@pytest.mark.parametrize("function", ["recurrence", "adjoint", "generate"])
def test_the_memory_watch_sees_a_missing_barrier(function, memory_watch):
    memory_watch.pass_barrier = lambda: None
    with pytest.raises(AssertionError, match="race"):
        getattr(triton, function)(*example([2] * 9, batch=1, steps=2).arguments(function))


@without_gpu
def test_the_memory_watch_sees_spread_steps_in_one_launch(monkeypatch, memory_watch):
    start = time_loop.launch.launch

    def all_at_once(*shape, **arguments):
        start(*shape, **arguments | ({"ticks": 2} if "ticks" in arguments else {}))

    monkeypatch.setattr(time_loop.launch, "launch", all_at_once)
    with pytest.raises(AssertionError, match="between two programs"):
        triton.recurrence(
            *example([2] * 70, batch=1, steps=2).arguments("recurrence"), shape=shapes.SPREAD_WIDE
        )
