"""The one loop that steps samples, for a stepper, an ensemble and a study alike."""
