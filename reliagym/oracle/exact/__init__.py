"""Backward induction and exact policy evaluation, on tables over all the states."""
