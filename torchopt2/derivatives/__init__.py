"""Sparse Jacobians and Hessians, from nothing but their products with vectors."""
