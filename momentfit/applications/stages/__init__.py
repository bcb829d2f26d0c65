"""Fits that compose: side by side, in stages, and as the targets of a distance."""
