"""A solved model as plain data, and what follows from it without an outcome."""
