"""What users pass to a space: metrics, kernels, coarsenings and calipers."""
