"""The derivation in SymPy: state the ball, dualise it, rewrite the result. No study is needed here."""
