"""Users' UFL: its checks, and its formulas as trees to print, evaluate or compile."""
