"""What is found about an outcome, in the objects that users print and plot."""
