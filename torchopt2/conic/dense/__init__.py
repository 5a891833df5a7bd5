"""Batches of dense linear and quadratic programs."""
