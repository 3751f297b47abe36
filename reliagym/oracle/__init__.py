"""Backward induction, exact evaluation and bounds."""
