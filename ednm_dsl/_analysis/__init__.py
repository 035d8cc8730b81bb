"""What follows from weights: balance, estimates, tuning, plots and summaries. It works on plain records."""
