"""Everything that speaks CVXPY: emit a program, call a solver on it, or write it out."""
