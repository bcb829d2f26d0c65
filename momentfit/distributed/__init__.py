"""Linear models on a Dask frame: the blocked reductions, run on each partition and combined."""
