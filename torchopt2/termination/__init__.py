"""When a solve ends, and with what status. docs/stopping.md is the page for this package.

A solver measures its point into an `Evidence`, and `check` says what follows from that. Nothing
here evaluates a function or moves a point.
"""
