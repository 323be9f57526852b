"""The `highs` back end: HiGHS and Clarabel, with a polish and a derivative of our own."""
