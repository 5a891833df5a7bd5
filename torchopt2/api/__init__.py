"""The front doors, and the reading of their arguments."""
