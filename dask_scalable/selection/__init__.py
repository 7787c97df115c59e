"""The choice of K and of the model family: propose candidates, score them alike, keep the best.

Start at `selectors.py`. The `evidence` is drawn once, the `proposers` offer candidates for it,
`scoring` ranks them, and `final_fit.py` fits the winner on the whole summary. `tiles` and `growth`
are the tile tests and the mixture that they grow. All weights and thresholds are in `tuning.py`.
"""
