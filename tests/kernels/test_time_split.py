"""A run that is split in time must equal the run in order, for any reservoir and any guess."""

import pytest
import torch

from tests.kernels.cases import assert_close, make_network, make_operands, threads, uniform, widened
from torch_esn import ESN, Reservoir
from torch_esn_kernels import cpu, reference, time_split

STEPS = 15_013
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


@pytest.fixture(autouse=True)
def same_choices_everywhere(monkeypatch):
    """The choice to split depends on the threads and the vector width, and these tests must not."""
    monkeypatch.setattr(cpu, "vector_bytes", lambda: 64)
    with threads(2):
        yield


@pytest.fixture
def splits(monkeypatch):
    """Every split that takes place, with the number of pieces that it had to run again."""
    made, start, rerun = [], time_split._Pieces.__init__, time_split._Pieces._rerun

    def counting_start(self, *arguments, **options):
        self.reruns = 0
        made.append(self)
        start(self, *arguments, **options)

    def counting_rerun(self, rows, errors):
        self.reruns += len(rows)
        rerun(self, rows, errors)

    monkeypatch.setattr(time_split._Pieces, "__init__", counting_start)
    monkeypatch.setattr(time_split._Pieces, "_rerun", counting_rerun)
    return made


@pytest.fixture
def bad_guesses(monkeypatch):
    """The probe claims that every reservoir forgets in 8 steps."""
    monkeypatch.setattr(time_split, "_steps_to_forget", lambda *_: 8)


def pair(**options):
    return [Reservoir(1, 300, seed=0, split_time=split, **options) for split in (True, False)]


def latches(dtype):
    """Units that excite themselves: a pulse sets their sign, which they then hold for ever."""
    weight = 2 * torch.eye(2000, dtype=dtype).to_sparse()
    return [Reservoir.from_weights(weight, torch.ones(2000, 1), split_time=split) for split in (True, False)]


@each_dtype
@pytest.mark.parametrize(
    ("options", "size"),
    [({}, 1), ({"leak_rate": 0.3}, 1), ({"leak_rate": 0.3, "bias_scaling": 0}, 1e-4), ({"noise": 0.01}, 1)],
    ids=["quick", "leaky", "tiny signal", "noisy"],
)
def test_a_reservoir_that_forgets_is_split_and_gives_the_same(options, size, dtype, splits):
    input, state = size * uniform(STEPS, 1, dtype=dtype), size * uniform(300, dtype=dtype)
    split, plain = (reservoir(input, state) for reservoir in pair(dtype=dtype, **options))
    assert len(splits) == 1 and splits[0].count > 3
    assert_close(split, plain)


@each_dtype
@pytest.mark.parametrize("guess", ["measured", "bad"])
def test_a_slow_reservoir(dtype, guess, splits, request):
    if guess == "bad":
        request.getfixturevalue("bad_guesses")
    input = 0.1 * uniform(STEPS, 1, dtype=dtype)
    split, plain = (r(input) for r in pair(spectral_radius=0.99, leak_rate=0.1, dtype=dtype))
    assert guess == "measured" or splits[0].reruns >= splits[0].count - 1
    assert_close(split, plain)


@each_dtype
@pytest.mark.parametrize("guess", ["measured", "bad"])
def test_a_chaotic_reservoir_gives_the_same_bits(dtype, guess, splits, request):
    if guess == "bad":
        request.getfixturevalue("bad_guesses")
    input = 0.01 * uniform(STEPS, 1, dtype=dtype)
    reservoirs = pair(spectral_radius=2.5, bias_scaling=0, dtype=dtype)
    (split, final), (plain, plain_final) = (reservoir(input) for reservoir in reservoirs)
    nudged = reservoirs[1](input[:2000], torch.full((300,), 1e-6, dtype=dtype))[1]
    assert (nudged - plain[1999]).abs().max() > 0.5, "the reservoir is not chaotic"
    assert len(splits) == (guess == "bad")
    assert torch.equal(split, plain) and torch.equal(final, plain_final)


@each_dtype
@pytest.mark.parametrize("fooling", [False, True])
def test_a_bistable_reservoir_keeps_its_basin(dtype, fooling, splits):
    input = 0.05 * uniform(6000, 1, dtype=dtype)
    input[[1500, 3100, 4000]] = torch.tensor([[-5], [5], [-5]], dtype=dtype)
    if fooling:  # a strong start makes the reservoir forget for as long as the probe looks
        input[:200] = 5
    split, plain = (reservoir(input)[0] for reservoir in latches(dtype))
    assert plain[[1600, 3000, 3900, 5999], 0].sign().tolist() == [-1, -1, 1, -1]
    assert splits[0].reruns > 0 if fooling else not splits
    assert_close(split, plain)


def test_a_small_unit_that_grows_later_is_not_taken_for_rounding(splits, bad_guesses):
    weight = torch.diag(torch.tensor([1.01] + [0.01] * 1999)).to_sparse()
    input_weight, state = torch.ones(2000, 1), torch.zeros(2000)
    input_weight[0], state[0] = 0, 1e-20
    output = Reservoir.from_weights(weight, input_weight)(uniform(6000, 1).float(), state)[0]
    assert splits and output[-1, 0].item() == pytest.approx(0.1717, abs=1e-3)  # x = tanh(1.01 x)


def test_a_nan_reaches_every_later_step(splits):
    input = uniform(STEPS, 1).float()
    input[10_000] = torch.nan
    output, final = pair()[0](input)
    assert splits and output[:10_000].isfinite().all()
    assert output[10_000:].isnan().all() and final.isnan().all()


@each_dtype
@pytest.mark.parametrize("keep", ["final", "states", "all"])
@pytest.mark.parametrize("run_in", [1, 60, 143])
def test_pieces_with_lengths_drive_and_jitter_match_the_reference(dtype, keep, run_in):
    network = make_network(23, 2, dtype=dtype, radius=0.3)
    operands = make_operands("recurrence", network, batch=4, steps=999)[1:-1]
    pieces = time_split._Pieces(cpu, network, time_split._Run(*operands), 7, keep, run_in)
    pieces.repair()
    expected = reference.recurrence(*map(widened, (network, *operands)), keep)
    assert_close(tuple(pieces.joined()), tuple(expected))


def test_a_ragged_batch(splits):
    input, lengths = uniform(3, STEPS, 1).float(), torch.tensor([9000, STEPS, 5])
    input[0, 9000:] = torch.nan
    split, plain = (reservoir(input, lengths=lengths) for reservoir in pair())
    assert splits and not split[0][0, 9000:].any()
    assert_close(split, plain)


def test_gradients(splits):
    input, state, upstream = uniform(STEPS, 1), uniform(300), uniform(STEPS, 300)
    gradients = []
    for reservoir in pair(leak_rate=0.5, trainable=("weight", "leak_rate"), dtype=torch.float64):
        leaves = input.requires_grad_(), state.requires_grad_(), *reservoir.parameters()
        output, final = reservoir(input, state)
        gradients.append(torch.autograd.grad((output * upstream).sum() + final.sum(), leaves))
    assert len(splits) == 1
    assert_close(*gradients)


def test_fit_and_predict_split_unless_switched_off(splits):
    input = uniform(STEPS, 1)
    target, predictions = input * input.roll(2), []
    for reservoir in pair(dtype=torch.float64):
        model = ESN(reservoir, 1, alpha=1e-2).fit(input, target, washout=50)
        assert bool(splits) == reservoir.split_time
        splits.clear()
        predictions.append(model.predict(input))
        assert bool(splits) == reservoir.split_time
        splits.clear()
    assert_close(*predictions, tolerance=1e-9)


@pytest.mark.parametrize("shape", [(1, 500, 1), (128, 1100, 1)], ids=["short", "wide"])
def test_no_split_where_it_cannot_pay(shape, splits):
    pair()[0](torch.rand(shape))
    assert not splits
