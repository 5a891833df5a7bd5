"""Methods for semidefinite programs, and what they share."""
