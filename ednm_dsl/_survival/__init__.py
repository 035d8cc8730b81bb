"""Times to an event under weights: risk sets, curves, censoring and the Cox model. It works on arrays alone."""
