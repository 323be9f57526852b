"""Unit commitment under learned stability constraints."""
