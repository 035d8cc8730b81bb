"""Engines for an error that is one flow."""
