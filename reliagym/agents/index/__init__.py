"""The index policy, for problems of any size."""
