"""Panels that are read in blocks of periods, on Dask."""
