"""Batches of problems, and solvers inside what is being differentiated."""
