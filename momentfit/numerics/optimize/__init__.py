"""Searches for a minimum or a crossing, and the checks of what they find."""
