"""Covariances, empirical likelihood, impacts and tests."""
