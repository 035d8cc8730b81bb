"""From a unit ball to proven weights: derive (SymPy), rewrite, emit (CVXPY), solve, certify."""
