"""Measures, tables and plots that say how good a forecaster is, and whether it transfers."""

from typing import TYPE_CHECKING, Any

from lapso_torch.diagnostics.alignment import Alignment, AlignmentMatrix, alignment_matrix, gradient_alignment
from lapso_torch.diagnostics.ensemble import CostDistribution, Ensemble, fit_ensemble
from lapso_torch.diagnostics.intervals import Estimate, cost_difference, weekly_mean
from lapso_torch.diagnostics.metrics import Score, score_forecasts
from lapso_torch.diagnostics.selection import Candidate, ModelSelection, select_model
from lapso_torch.diagnostics.stress import StressTest, stress_test
from lapso_torch.diagnostics.transfer import TransferReport, transfer_report

if TYPE_CHECKING:
    from lapso_torch.diagnostics.callback import LogAlignment

__all__ = [
    "Alignment",
    "AlignmentMatrix",
    "Candidate",
    "CostDistribution",
    "Ensemble",
    "Estimate",
    "LogAlignment",
    "ModelSelection",
    "Score",
    "StressTest",
    "TransferReport",
    "alignment_matrix",
    "cost_difference",
    "fit_ensemble",
    "gradient_alignment",
    "score_forecasts",
    "select_model",
    "stress_test",
    "transfer_report",
    "weekly_mean",
]


def __getattr__(name: str) -> Any:
    """Import the callback on first use, since Lightning takes seconds to import."""
    if name != "LogAlignment":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from lapso_torch.diagnostics.callback import LogAlignment

    return LogAlignment
