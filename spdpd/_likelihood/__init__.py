"""Likelihoods and their search."""
