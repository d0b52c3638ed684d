"""Moment conditions, feasible GLS and 2SLS, and their covariance."""
