"""Training a forecaster on accuracy, then on realized cost."""
