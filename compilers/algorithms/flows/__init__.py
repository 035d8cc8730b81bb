"""Nearest neighbours and min-cost flows."""
