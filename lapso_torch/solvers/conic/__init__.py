"""The `cvxpylayers` back end, for convex problems outside the standard form."""
