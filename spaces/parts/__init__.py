"""What users pass to a space: metrics, kernels and coarsenings."""
