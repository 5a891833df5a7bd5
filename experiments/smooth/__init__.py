"""Full-batch experiments: each builds a problem, runs several methods on it, and plots."""
