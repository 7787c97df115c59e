"""From a `Query` and a `Density` to an `Answer`: an estimate and a 95% interval for each group.

Start with `answer_query` in `answer.py`, and then `Density.totals` in `density.py`. The steps are:

1. Counts and sums. `integration.py` integrates the mixture over a box. It uses an `axis.py` for
   each column, which cuts the components by the column's `marginal.py`. `exact.py` adds real rows.
2. Raking. Where a cube has `subtotals.py`, `raking.py` corrects those sums by them, with
   `cross_tab.py`, `level_tables.py` and `proportional_fitting.py`.
3. Other statistics. `histograms.py` asks for counts in bins of a column, and `distribution.py`
   reads quantiles, ends and spreads from them.
4. Intervals. `aggregate_values.py` gives each aggregate its value and interval, by the rules in
   `estimates.py` and, for a cube, in `calibrated.py` and `resolution.py`.
5. The table. `formulas.py` does arithmetic on intervals, and `groups.py` labels, rolls up and
   sorts the groups.

`lines.py` names the lines of the stacked arrays that these steps hand on.
"""
