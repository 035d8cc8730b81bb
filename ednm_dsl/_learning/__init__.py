"""What is learnt from an outcome: tuning, outcome regressions and the recommendation."""
