"""The Jacobian of a network's residual, row by row, from a few backward passes."""
