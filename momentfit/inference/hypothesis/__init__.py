"""Tests of restrictions, of moments and of exogeneity."""
