"""From a model and a study to what is minimised for each arm, and who stays in the target."""
