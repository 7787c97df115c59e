"""Names for the lines, along the first axis, of the stacked arrays that estimation works on.

They are stacked so that one operation adds up, reshapes or selects from all lines at once.
"""

# Sums for each group: (N_SUM_LINES, n_groups). Values are taken less their column's centre.
ROWS = 0
TOTAL = 1
# The sums of value ** 0, 1 and 2 over the rows in doubt, which might be in the group or not.
DOUBT_ROWS = 2
DOUBT_TOTAL = 3
DOUBT_SQUARES = 4
DOUBT = slice(DOUBT_ROWS, DOUBT_SQUARES + 1)
# The mixture alone gives only the lines above. Raking adds those below.
N_MIXTURE_LINES = 5
ROUNDING = 5  # the variance that rounded means give the total
ROWS_VARY = 6  # 0 where the rows are known exactly
TOTAL_VARIES = 7  # 0 where the total is
N_SUM_LINES = 8

# The value of a term in each group: (N_VALUE_LINES, n_groups). NaN is null.
ESTIMATE = 0
LOW = 1
HIGH = 2
TRUE = 3  # known only if the query is verified; some arrays end before it
N_VALUE_LINES = 4
