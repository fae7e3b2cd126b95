"""Going on from a checkpoint or a finished result."""
