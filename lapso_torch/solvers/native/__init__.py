"""The compiled core of the `active_set` back end. `docs/solver.md` derives it."""
