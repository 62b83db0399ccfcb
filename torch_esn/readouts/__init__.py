"""Readouts: maps from features to outputs, and the ways to learn them."""

from torch_esn.readouts.accumulators import Accumulator, GramAccumulator, QRAccumulator, RowAccumulator
from torch_esn.readouts.averaged import AveragedRidge
from torch_esn.readouts.base import Readout
from torch_esn.readouts.functional import ridge_solve
from torch_esn.readouts.harvested import Harvested
from torch_esn.readouts.iterative import IterativeRidge
from torch_esn.readouts.leave_one_out import LeaveOneOutRidge
from torch_esn.readouts.lms import BPDC, LMS
from torch_esn.readouts.online import OnlineReadout
from torch_esn.readouts.ridge import Ridge
from torch_esn.readouts.rls import RLS, Tracking
from torch_esn.readouts.rows import NonFiniteError
from torch_esn.readouts.validation import AlphaScores

__all__ = [
    "BPDC",
    "LMS",
    "RLS",
    "Accumulator",
    "AlphaScores",
    "AveragedRidge",
    "GramAccumulator",
    "Harvested",
    "IterativeRidge",
    "LeaveOneOutRidge",
    "NonFiniteError",
    "OnlineReadout",
    "QRAccumulator",
    "Readout",
    "Ridge",
    "RowAccumulator",
    "Tracking",
    "ridge_solve",
]
