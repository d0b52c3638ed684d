"""Likelihoods, moment conditions and their search."""
