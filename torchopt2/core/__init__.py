"""What every solver stands on: parameter vectors, closure evaluation and the optimizer base."""
