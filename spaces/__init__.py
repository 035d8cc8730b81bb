"""What the outcome function may look like. A space states its unit ball and nothing else."""
