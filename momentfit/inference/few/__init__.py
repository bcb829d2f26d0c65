"""Inference with few clusters or rows: t and F laws, the jackknife and the wild test."""
