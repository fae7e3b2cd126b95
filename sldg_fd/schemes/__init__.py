"""The time schemes, each for a batch of samples."""
