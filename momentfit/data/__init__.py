"""The user's data: tables, their cells, samples of their rows, and stored columns."""
