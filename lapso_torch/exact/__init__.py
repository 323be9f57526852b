"""Exact mixed-integer encodings for cvxpy, and the driver that solves them."""

from lapso_torch.exact.bilevel import BilevelReport, solve_bilevel
from lapso_torch.exact.kkt import FollowerError, KktEncoding, form_kkt
from lapso_torch.exact.kkt_guesses import ConditionalWarning
from lapso_torch.exact.milp import MilpError, MilpReport, MilpSettings, MilpStatus, solve_milp
from lapso_torch.exact.network import NetworkEncoding, form_milp

__all__ = [
    "BilevelReport",
    "ConditionalWarning",
    "FollowerError",
    "KktEncoding",
    "MilpError",
    "MilpReport",
    "MilpSettings",
    "MilpStatus",
    "NetworkEncoding",
    "form_kkt",
    "form_milp",
    "solve_bilevel",
    "solve_milp",
]
