"""The conic back end, `backend="cvxpylayers"`, for convex problems outside the standard form."""
