"""Arrays in, arrays out. Nothing here knows an instance or SymPy."""
