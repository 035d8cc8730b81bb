"""The solve itself: whom to drop, which route to take, and which of several minimisers to return."""
