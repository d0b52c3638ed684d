"""Compiled kernels; the sources are in src_cython."""
