"""Quantile regression by smoothed moments, with or without instruments."""
