"""Fitting a forecaster's head to optimality, week by week."""
