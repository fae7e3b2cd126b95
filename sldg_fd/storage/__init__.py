"""Files that depend on no partition: HDF5, fingerprints and format versions."""
