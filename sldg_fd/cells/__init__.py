"""The basis on each cell, and the compiled work that stays inside a cell."""
