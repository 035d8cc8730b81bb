"""The report: one HTML file on a design and its outcomes."""
