"""From a solution of a linear program to an optimal vertex."""
