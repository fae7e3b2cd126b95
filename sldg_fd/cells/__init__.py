"""What happens inside the cells: their basis, and the local flows by which terms move u."""
