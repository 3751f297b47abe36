"""From a test log to a forecast, a problem and the next test."""
