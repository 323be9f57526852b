"""Stability-constrained operation: grid strength, learned assessors, and the exact reference."""

from lapso_torch.stability.assessor import Assessor
from lapso_torch.stability.constraints import add_assessor
from lapso_torch.stability.cuts import Cuts, gscr_cuts
from lapso_torch.stability.data import StabilityData
from lapso_torch.stability.fitting import fit_assessor
from lapso_torch.stability.metrics import operating_rates, predictive_rates
from lapso_torch.stability.reference import solve_with_gscr
from lapso_torch.stability.region import gscr_region
from lapso_torch.stability.sampling import enumerate_points, sample_actively, sample_near_limit
from lapso_torch.stability.schedules import assessed_schedule, exact_schedule, repair_schedule
from lapso_torch.stability.selection import select_cheapest
from lapso_torch.stability.stages import StableDispatch, StableRedispatch, unstable_rates
from lapso_torch.stability.strength import gscr

__all__ = [
    "Assessor",
    "Cuts",
    "StabilityData",
    "StableDispatch",
    "StableRedispatch",
    "add_assessor",
    "assessed_schedule",
    "enumerate_points",
    "exact_schedule",
    "fit_assessor",
    "gscr",
    "gscr_cuts",
    "gscr_region",
    "operating_rates",
    "predictive_rates",
    "repair_schedule",
    "sample_actively",
    "sample_near_limit",
    "select_cheapest",
    "solve_with_gscr",
    "unstable_rates",
]
