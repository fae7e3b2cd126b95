"""What the terms do to the wave over a length of time."""
