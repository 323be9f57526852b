"""Fitting a forecaster's linear head by mixed-integer programs, with lower bounds, and exact worst cases."""

from lapso_torch.training.exact.commitment import fit_commitment_head
from lapso_torch.training.exact.fitting import certify_head, fit_head
from lapso_torch.training.exact.joint import JointWorstCase, joint_worst_case
from lapso_torch.training.exact.results import Certificate, HeadFit, Round, TieWarning
from lapso_torch.training.exact.robust import fit_robust_head
from lapso_torch.training.exact.worst_cases import WorstCase, worst_case

__all__ = [
    "Certificate",
    "HeadFit",
    "JointWorstCase",
    "Round",
    "TieWarning",
    "WorstCase",
    "certify_head",
    "fit_commitment_head",
    "fit_head",
    "fit_robust_head",
    "joint_worst_case",
    "worst_case",
]
