"""Low-rank solvers and their compiled kernels."""
