"""Why the clusters were chosen, in words. Each is a clause that follows "because"."""

from typing import Any

import numpy as np

from dask_scalable.formatting import count_with_noun
from dask_scalable.models.family import Fit
from dask_scalable.selection import tuning
from dask_scalable.selection.answers import Contest, Solution


def why_k(contest: Contest, answer: Solution) -> str:
    """Say what speaks for the winner."""
    n_candidates = np.isfinite(contest.ranking.scores).sum()
    if not answer.is_clear:
        why = f"no groups are clear, and this division is the best of {n_candidates} candidates"
    elif contest.measured.clarity[contest.winner] >= tuning.CLEAR:
        why = "the rows gather in that many groups, with few rows between them"
    else:
        why = "that many Gaussians fit the rows, with a valley or other categories between any two"
    if not answer.n_rare:
        return why
    return f"{why}; that includes {count_with_noun(answer.n_rare, 'small group')} far from the rest"


def why_one_cloud(answer: Solution) -> str:
    """Say that one Gaussian fits."""
    if answer.k == 1:
        return "one Gaussian fits the table"
    return f"one Gaussian fits all but {count_with_noun(answer.k - 1, 'small group')} beside it"


def why_not(fit: Fit[Any], answer: Solution, agreement: float) -> str:
    """Say what a runner-up is, and how far it agrees with the winner."""
    name = fit.family.describe(fit, np.ones(fit.model.means.shape[1]))["name"]
    kind = "clear groups" if answer.is_clear else "a division"
    return f"{name}, {kind}, with an agreement of {agreement:.2f} with model 0"
