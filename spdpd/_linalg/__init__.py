"""Sparse linear algebra: factors, traces and cross products."""
