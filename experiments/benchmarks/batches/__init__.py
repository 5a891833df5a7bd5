"""Many small problems in one call, beside loops over other solvers."""
