"""Forecasts from a saved forecaster."""
