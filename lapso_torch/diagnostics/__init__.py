"""Measures, tables and plots that say how good a forecaster is, and whether it transfers."""

from lapso_torch.diagnostics.alignment import Alignment, AlignmentMatrix, alignment_matrix, gradient_alignment
from lapso_torch.diagnostics.intervals import Estimate, cost_difference

__all__ = [
    "Alignment",
    "AlignmentMatrix",
    "Estimate",
    "alignment_matrix",
    "cost_difference",
    "gradient_alignment",
]
