"""The one termination test of conic problems: the errors of a point, and certificates."""
