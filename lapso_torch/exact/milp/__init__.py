"""The driver that solves a mixed-integer cvxpy problem, on any of four solvers."""
