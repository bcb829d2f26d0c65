"""Likelihoods, least squares and other losses, as models of their scores."""
