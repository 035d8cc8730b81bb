"""Solvers that exploit a derived form. Each is a generator of ever better candidates."""
