"""The best allocation of tests that is fixed in advance."""
