"""Estimates of an effect, with their standard errors and intervals."""
