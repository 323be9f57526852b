"""The `train` study: a forecaster trained on realized cost, and its baselines."""
