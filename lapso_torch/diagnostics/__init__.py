"""Measures, tables and plots that say how good a forecaster is."""
