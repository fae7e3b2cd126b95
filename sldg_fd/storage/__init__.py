"""Files that depend on no partition: HDF5, whom a file belongs to, and the older formats."""
