"""Optimization from values alone."""
