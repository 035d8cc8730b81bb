"""Reading and writing data files: one module a format, and the values and dates that they share."""
