"""Fitting a forecaster's head by mixed-integer programs, week by week."""
