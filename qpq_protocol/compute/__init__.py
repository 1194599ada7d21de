"""Where and how the numbers are computed: threads, a Dask cluster, and compiled loops."""
