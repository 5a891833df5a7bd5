"""Gradients of a solution, from the optimality conditions that it meets."""
