"""S, the covariance of the moments, for each kind of dependence; and the weights W."""
