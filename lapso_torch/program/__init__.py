"""From a cvxpy problem to the parametric standard form, and its presolve."""
