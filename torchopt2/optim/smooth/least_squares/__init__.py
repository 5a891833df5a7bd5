"""Levenberg-Marquardt: one method in `rule.py`, and a file for each of its linear solvers."""
