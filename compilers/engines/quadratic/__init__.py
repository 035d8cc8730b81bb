"""Engines for an error that is one 2-norm, of a kernel or of features."""
