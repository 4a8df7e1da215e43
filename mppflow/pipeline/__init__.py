"""A scene, cut into chunks, annealed by dask workers and joined into one table."""
