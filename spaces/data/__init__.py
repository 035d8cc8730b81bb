"""What balls bind to: the units, and the matrices that are computed from them on demand."""
