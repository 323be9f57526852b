"""Exact mixed-integer encodings for cvxpy, and the driver that solves them."""

from lapso_torch.exact.kkt.big_m import ConditionalWarning
from lapso_torch.exact.kkt.bilevel import BilevelReport, solve_bilevel
from lapso_torch.exact.kkt.encoding import FollowerError, KktEncoding, form_kkt
from lapso_torch.exact.milp.report import MilpError, MilpReport, MilpStatus
from lapso_torch.exact.milp.settings import MilpSettings
from lapso_torch.exact.milp.solve import solve_milp
from lapso_torch.exact.network.encoding import NetworkEncoding, form_milp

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
