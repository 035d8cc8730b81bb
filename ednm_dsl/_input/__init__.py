"""From a user's frame to arrays: the study, its columns, outcomes and targets."""
