"""From a checked request to a result."""
