"""How far a confounder that was not measured could move an estimate."""
