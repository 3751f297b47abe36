"""Many training runs, stored and summarised."""
