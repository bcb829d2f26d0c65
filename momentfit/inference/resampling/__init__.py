"""The bootstrap, Monte Carlo experiments, and their workers."""
