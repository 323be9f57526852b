"""Exact mixed-integer encodings for cvxpy, and the driver that solves them."""

from lapso_torch.exact.milp import MilpError, MilpReport, MilpSettings, MilpStatus, solve_milp
from lapso_torch.exact.network import NetworkEncoding, form_milp

__all__ = [
    "MilpError",
    "MilpReport",
    "MilpSettings",
    "MilpStatus",
    "NetworkEncoding",
    "form_milp",
    "solve_milp",
]
