"""From the user's text to arrays: linear formulas and expressions."""
