"""What every solver stands on: checks, results, layouts and vectors."""
