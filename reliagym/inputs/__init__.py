"""From a name or a file to a problem or a log."""
