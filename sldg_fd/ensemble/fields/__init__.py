"""The statistics that live on the nodes."""
