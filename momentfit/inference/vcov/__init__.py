"""The covariances of estimates."""
