"""Quadratic programs over the weights."""
