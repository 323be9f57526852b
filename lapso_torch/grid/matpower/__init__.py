"""MATPOWER cases: `script.py` and `mat.py` read the files, and `case.py` interprets their tables."""
