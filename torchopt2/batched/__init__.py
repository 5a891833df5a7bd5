"""Many problems at once, as tensor work with a leading dimension."""
