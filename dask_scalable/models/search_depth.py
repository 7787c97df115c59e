"""The schedule of a local search, which K-means and mixtures share."""

from dataclasses import dataclass


@dataclass
class SearchDepth:
    """How many clusters the next move of a search replaces, and how often small moves failed."""

    n_clusters: int
    n_failures: int = 0  # of moves of one or two clusters, since the last improvement

    def record(self, *, has_improved: bool) -> None:
        """After a failure, shrink the move by a third; once small, try one and two in turn."""
        if has_improved:
            self.n_failures = 0
        elif self.n_clusters > 2:
            self.n_clusters = self.n_clusters * 2 // 3
        else:
            self.n_failures += 1
            self.n_clusters = 1 if self.n_clusters == 2 else 2
