"""Saved forecasters under other objectives and under stress."""
