"""Optimization problems as differentiable `nn.Module` layers."""

from lapso_torch.layers.layer import ProblemLayer
from lapso_torch.layers.solution import Solution
from lapso_torch.solvers.base import Status

__all__ = ["ProblemLayer", "Solution", "Status"]
