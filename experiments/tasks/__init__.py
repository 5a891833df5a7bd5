"""Full-batch problems, each with a measure of its error and a picture of its solution."""
