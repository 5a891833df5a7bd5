"""Readers of problem and data files."""
