"""Recipes, which turn a case into a testbed: `schema.py` is what they may say, and `build.py` does it."""
