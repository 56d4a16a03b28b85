"""Studies: many runs, on one machine or on a Dask cluster."""
