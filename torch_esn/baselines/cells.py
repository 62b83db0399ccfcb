"""The three baselines. Each gives torch's layer, and its equations for the methods that go step by step."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_esn import _checks
from torch_esn.baselines.baseline import Baseline
from torch_esn_kernels import ACTIVATIONS


class RNN(Baseline):
    """The plain recurrent network, on `torch.nn.RNN`: an ESN's architecture with every weight trained.

        x[t] = f(W_in u[t] + W x[t-1] + W_back y[t-1] + b)

    With `feedback=True, include_input=True, bias=False, normalize=False` it is the network of Jaeger
    (2002, eq. 1.6 and 1.7).

    Args:
        activation: The f above: "tanh", "relu" or "identity". torch has no layer for the last, which runs a
            step at a time.
        **options: As for `Baseline`, as are the sizes.
    """

    _fixed = (*Baseline._fixed, "activation")

    def __init__(
        self, input_size: int, hidden_size: int, output_size: int, *, activation: str = "tanh", **options: Any
    ) -> None:
        self.activation = _checks.choice("activation", activation, ("tanh", "relu", "identity"))
        super().__init__(input_size, hidden_size, output_size, **options)

    def _new_layer(self, *sizes: int, **options: Any) -> nn.RNNBase:
        return nn.RNN(*sizes, nonlinearity="relu" if self.activation == "relu" else "tanh", **options)

    def _torch_has_cell(self) -> bool:
        return self.activation != "identity"

    def _cell(self, from_input: Tensor, from_hidden: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        return (ACTIVATIONS[self.activation](from_input + from_hidden),)


class GRU(Baseline):
    """Gated recurrent units, on `torch.nn.GRU`: for longer memory than `RNN` learns.

        x[t] = (1 - z) ⊙ tanh(W_n u[t] + b_n + r ⊙ (U_n x[t-1] + c_n)) + z ⊙ x[t-1]

    The gates r and z are sigmoids of affine maps of u[t] and x[t-1]. The arguments are those of `Baseline`.
    """

    def _new_layer(self, *sizes: int, **options: Any) -> nn.RNNBase:
        return nn.GRU(*sizes, **options)

    def _cell(self, from_input: Tensor, from_hidden: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        sizes = [2 * self.hidden_size, self.hidden_size]
        (input_gates, input_new), (hidden_gates, hidden_new) = (
            from_input.split(sizes, 1),
            from_hidden.split(sizes, 1),
        )
        reset, keep = torch.sigmoid(input_gates + hidden_gates).chunk(2, 1)
        return (torch.lerp(torch.tanh(input_new + reset * hidden_new), vectors[0], keep),)


class LSTM(Baseline):
    """Long short-term memory, on `torch.nn.LSTM`: the usual opponent, and the fastest to train on a CPU.

        c[t] = f ⊙ c[t-1] + i ⊙ tanh(W u[t] + U x[t-1] + b),    x[t] = o ⊙ tanh(c[t])

    The gates i, f and o are sigmoids of affine maps of u[t] and x[t-1]. The state is x, then c. The
    arguments are those of `Baseline`.
    """

    _vectors_per_layer = 2

    def _new_layer(self, *sizes: int, **options: Any) -> nn.RNNBase:
        return nn.LSTM(*sizes, **options)

    def _cell(self, from_input: Tensor, from_hidden: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        admit, keep, new, show = (from_input + from_hidden).chunk(4, 1)
        cell = keep.sigmoid() * vectors[1] + admit.sigmoid() * new.tanh()
        return show.sigmoid() * cell.tanh(), cell
