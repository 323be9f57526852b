"""A piecewise-linear torch module as mixed-integer constraints."""
