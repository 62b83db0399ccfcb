"""The C++ circuit against its definition. test_sanitizer.py runs the tests of the extension too."""

import pytest
import torch

from tests.kernels.cases import threads
from torch_esn_kernels import circuit_ops, circuits, cpu
from torch_esn_kernels.self_check import TOLERANCES, circuit_example, relative_error


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize(
    ("sizes", "batch", "steps", "learns"),
    [
        ([1], 1, 3, True),
        ([7, 33, 2, 18], 1, 9, True),
        ([141, 61], 1, 4, True),
        ([7, 33, 2, 18], 19, 9, False),
        ([270, 5], 3, 2, False),
        ([5, 4], 0, 2, False),
        ([5, 4], 1, 0, True),
    ],
)
def test_the_extension_agrees(sizes, batch, steps, learns, dtype, instruction_set):
    expected = circuits.run_circuit(*circuit_example(sizes, batch, steps, learns))
    operands = circuit_example(sizes, batch, steps, learns, dtype=dtype)
    for _ in range(2):  # The operands must be left as they were.
        assert relative_error(circuit_ops.run_circuit(*operands, "cpu"), expected) <= TOLERANCES[dtype]


@pytest.mark.parametrize(("batch", "learns"), [(1, True), (11, False)])
def test_threads_leave_the_bits_as_they_are(batch, learns):
    operands, results = circuit_example([141, 130], batch, 40, learns), []
    for count in (1, 3):
        with threads(count):
            results.append(cpu.run_circuit(*operands))
    assert all(map(torch.equal, *results))


@pytest.mark.parametrize("name", ["columns", "row_starts"])
def test_the_extension_refuses_damaged_indices(name):
    operands = circuit_example([5, 4], 1, 2, True)
    getattr(operands[0].stages[1], name)[2] = 2**31 - 1
    with pytest.raises(ValueError, match=name):
        cpu.run_circuit(*operands)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sources": (0, 3)}, "must read the 7 values before it"),
        ({"sources": (-1, 2)}, "must read"),
        ({"taps": (range(12),)}, "stretches of the 11 values"),
        ({"taps": (range(0, 10, 2),)}, "stretches"),
        ({"squares": False}, "weight must be"),
        ({"wiring": torch.zeros(2, 2, dtype=torch.float64)}, "wiring"),
        ({"activation": "step"}, "output_activation"),
        ({"stages": ()}, "a stage"),
    ],
)
def test_operands_that_do_not_fit_are_refused(change, message):
    circuit, *rest = circuit_example([5, 4], 1, 2, True)
    with pytest.raises(ValueError, match=message):
        circuit_ops.run_circuit(circuit._replace(**change), *rest)


def test_a_lesson_must_fit_too():
    circuit, input, values, lesson = circuit_example([5, 4], 1, 2, True)
    for name, tensor in lesson._asdict().items():
        with pytest.raises(ValueError, match=name):
            circuit_ops.run_circuit(circuit, input, values, lesson._replace(**{name: tensor[1:]}))
    with pytest.raises(ValueError, match="one sequence"):
        circuit_ops.run_circuit(circuit, input.repeat(2, 1, 1), values.repeat(2, 1), lesson)
