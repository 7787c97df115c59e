"""K-means and mixtures, fitted on a summary."""
