"""The parts that the operating model is made of. `docs/model.md` states them as equations."""
