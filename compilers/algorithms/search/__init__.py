"""Local searches for integer weights."""
