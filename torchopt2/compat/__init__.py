"""All that exists only for what earlier releases saved, and for their import paths."""
