"""Scores, comparisons, sweeps, studies, fitting and plots."""
