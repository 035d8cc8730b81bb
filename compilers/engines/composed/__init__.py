"""One engine for any sum of terms under any side constraints. Start at `loop.py`; each kind of term has a rule."""
