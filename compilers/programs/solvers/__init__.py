"""The solvers behind CVXPY, with one meaning for limits, gaps and bounds."""
