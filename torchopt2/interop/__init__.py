"""Front ends for other libraries."""
