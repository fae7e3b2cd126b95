"""All of the package's C, and the means to compile and call it."""
