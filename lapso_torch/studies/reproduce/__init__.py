"""The paper's experiments as runs of the other studies, and the report that compares the results."""
