"""Fingerprints, by which stored work is known to belong to a problem. Files hold them."""
