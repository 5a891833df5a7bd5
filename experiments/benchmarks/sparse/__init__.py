"""Large nonlinear programs and fits whose derivatives are sparse."""
