"""The compiled loops. They know nothing of the model."""
