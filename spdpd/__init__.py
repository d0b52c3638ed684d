"""Spatial panel econometrics."""
