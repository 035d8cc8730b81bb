"""Engines for weights that come in whole controls."""
