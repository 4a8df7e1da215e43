"""Annealing and scoring. Arrays only: no files, CRS, dask or Prefect."""
