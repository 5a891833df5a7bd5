"""The method for large sparse problems: one factorized Newton step and a line search at a time."""
