"""The generalized method of moments."""
