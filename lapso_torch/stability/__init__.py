"""Stability-constrained operation: grid strength, learned assessors, and the exact reference."""

from lapso_torch.stability.assessor import Assessor
from lapso_torch.stability.constraints import add_assessor, assessor_constraints
from lapso_torch.stability.cuts import Cuts, gscr_cuts
from lapso_torch.stability.fitting import fit_assessor
from lapso_torch.stability.metrics import OperatingRates, PredictiveRates, operating_rates, predictive_rates
from lapso_torch.stability.reference import solve_with_gscr
from lapso_torch.stability.region import gscr_region, sample_near_limit
from lapso_torch.stability.sampling import (
    StabilityData,
    enumerate_points,
    sample_actively,
    sample_by_gradient,
    sample_by_switching,
)
from lapso_torch.stability.schedules import assessed_schedule, exact_schedule, repair_schedule
from lapso_torch.stability.selection import Selection, select_cheapest
from lapso_torch.stability.stages import StableDispatch, StableRedispatch, UnstableRates, unstable_rates
from lapso_torch.stability.strength import gscr

__all__ = [
    "Assessor",
    "Cuts",
    "OperatingRates",
    "PredictiveRates",
    "Selection",
    "StabilityData",
    "StableDispatch",
    "StableRedispatch",
    "UnstableRates",
    "add_assessor",
    "assessed_schedule",
    "assessor_constraints",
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
    "sample_by_gradient",
    "sample_by_switching",
    "sample_near_limit",
    "select_cheapest",
    "solve_with_gscr",
    "unstable_rates",
]
