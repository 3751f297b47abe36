"""Heuristic, index and learned policies."""
