"""What `minimize` and `least_squares` do with their arguments before a method sees them."""
