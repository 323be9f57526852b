"""The optima of an LP or QP as mixed-integer constraints, with a bound on each slack and multiplier."""
