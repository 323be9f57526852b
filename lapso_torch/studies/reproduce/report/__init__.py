"""The HTML report: a module for each part gives its section, and tests the paper's findings on it."""
