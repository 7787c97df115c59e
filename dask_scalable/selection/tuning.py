"""Every hand-set number that can change the choice of clusters, with its reason.

A *deviation* is a standard deviation, and a *nat* is a unit of log-likelihood. The limits that
users set are in `SelectionSettings`.
"""

# Tiles: how a cluster is cut

# Under the telling rule, a cluster has at most this many directions, and as many categorical axes.
# Any more would leave too few parts to each.
MAX_TELLING_AXES = 3
# Two parts show no shape, so an axis is used only if it can have this many.
MIN_PARTS_PER_AXIS = 3
# Fewer tiles show no shape. More would each be too noisy to show a small misfit.
MIN_TELLING_TILES = 4
MAX_TELLING_TILES = 64
# The patent's rule has no limit, but a tile's number must fit into its key.
MAX_PATENT_TILES = 4096
# Rounding up on many axes at once may multiply the tiles by this much at most.
MAX_TILE_OVERSHOOT = 4
# For density, this many columns also get a histogram each. Every one costs time on every row.
MAX_HISTOGRAM_COLUMNS = 32
# A column is constant within a cluster, and is not cut, unless its variance is above this many
# times the prior's floor, or its entropy above this many nats.
MIN_VARIANCE_IN_FLOORS = 2
MIN_CATEGORY_ENTROPY = 1e-3
# A rarer level has only the prior's share, and cannot fill a part of its own.
MIN_LEVEL_SHARE = 1e-6

# Tiles: the directions along which a cluster is cut

# More rows would change the directions little.
MAX_ROWS_FOR_DIRECTIONS = 1500
# Fewer rows have no shape to choose directions by, and no covariance worth the name.
MIN_ROWS_FOR_DIRECTIONS = 8
MIN_ROWS_FOR_COVARIANCE = 11
# With fewer rows for each column, the widest direction is wide by chance. Half of the rows then
# pick the directions, and the other half are counted.
MIN_ROWS_PER_COLUMN_TO_REUSE = 100
# A principal axis needs all columns, so it is of no use if this share of the rows has gaps.
MAX_INCOMPLETE_SHARE = 0.3
# Scores are cut off at this many deviations, so that a few outliers do not outbid a shape.
MAX_SCORE_FOR_ODDNESS = 3
# The determinant of the directions' correlations. Below it, one repeats the others.
MIN_INDEPENDENCE = 1e-3
# Beyond this many columns, principal axes are found by a few steps of subspace iteration.
MAX_COLUMNS_FOR_EXACT_AXES = 32
SUBSPACE_STEPS = 3
SUBSPACE_SIZE = 2 * MAX_TELLING_AXES

# Tiles: verdicts, and seeds for new components

# Sampling noise puts about one tile in 370 this many deviations off.
SIGNIFICANT_DEVIATIONS = 3.0
# A seed is lighter and narrower than its parent, so that it takes a part and not the whole. Each of
# these divides the parent's value; the last, the shares of the levels outside the worst tile.
SEED_WEIGHT_DIVISOR = 3
SEED_COVARIANCE_DIVISOR = 2
SEED_OTHER_LEVELS_DIVISOR = 4

# Growth: when to go on

# A guard. Each round can double the components, so few tables come near it.
MAX_ROUNDS = 40
# A *blind* split shows no valley. For groups, those only have to break up lumps of several groups,
# so they end after this many rounds, or at this many components.
MAX_BLIND_ROUNDS = 9
MAX_BLIND_COMPONENTS = 160
# A cluster with rows for fewer tiles passes whatever its shape.
MIN_TILES_TO_BE_TESTABLE = 8
# Categories and whole numbers have valleys at every scale. Growth on them ends with the blind
# rounds, if it has this many components and more than this share of the rows in failing ones.
ENDLESS_GROWTH_COMPONENTS = 64
ENDLESS_GROWTH_FAILING_SHARE = 0.1

# Growth: components that rest

# A component that was not split rests, unless its neighbours' splits have moved its mean by this
# many deviations, or its weight by this share. It then has other rows, which may show a misfit.
MAX_RESTING_SHIFT = 0.3
MAX_RESTING_WEIGHT_CHANGE = 0.1

# Growth: which splits pay

# Nats that a component must gain for each of its parameters. It is BIC's price at 150 rows, and
# stays so whatever the table's size.
NATS_PER_PARAMETER = 2.5
# Cuts between two random members, besides the cut toward the worst tile.
N_RANDOM_CUTS = 2
# Even cuts grow the mixture faster, so a few far rows are cut off only where the best even cut
# gains less than this many times a component's price. A component with such a cut may be a lump of
# groups, so it does not rest even if it is not split.
GOOD_CUT_IN_PRICES = 2
# EM only has to show whether a split pays: the final fit comes later. The tolerance is in nats a
# row. Halves that a valley parts are already in place.
EM_TOLERANCE = 1e-3
EM_STEPS_AFTER_SPLITS = 8
EM_STEPS_AFTER_VALLEYS = 2
EM_STEPS_AFTER_MERGES = 4
# The patent's rule runs EM to its end.
PATENT_EM_TOLERANCE = 1e-5
PATENT_EM_STEPS = 100
# A component with no more rows than this has died.
MIN_LIVE_ROWS = 0.5

# Growth: rearranging by K-means, where no single split helps

# A mixture of fewer components may be a ring or a grid of groups that looks like one Gaussian.
FEW_COMPONENTS = 8
# So may one whose rows belong to their likeliest components with a lower mean probability.
MIN_CRISP_PROBABILITY = 0.97
# K-means adds a centre for this many components, but enough to break a ring. Diagonal components
# are for many columns, where lumps hold more groups, and a long stride saves many short ones.
COMPONENTS_PER_ADDED_CENTRE = 5
MIN_ADDED_CENTRES = 7
MIN_ADDED_DIAGONAL_CENTRES = 15
MIN_ROWS_PER_ADDED_CENTRE = 20
# Its search ends after this many passes over the rows, or this many failures in a row.
REARRANGING_PASSES = 15
REARRANGING_PATIENCE = 2
# One pair for this many components is tried for a merge at a time, so only cheap pairs are.
COMPONENTS_PER_TRIED_MERGE = 3
# It is worth another try only if it has added this many components.
MIN_GAIN_TO_REARRANGE_AGAIN = 3

# Valleys between two groups

# More rows would find the same valley, later.
MAX_ROWS_PER_GROUP = 2000
# The density in a valley is at most this share of the lower peak's, with this many nats of
# evidence. A tail thins out unevenly, so beside one far more is asked.
MAX_VALLEY_DEPTH = 0.75
MIN_VALLEY_NATS = 2.0
MAX_VALLEY_DEPTH_BESIDE_A_TAIL = 0.2
MIN_VALLEY_NATS_BESIDE_A_TAIL = 7.0
# A side with less of the pair's weight, or with fewer rows, may be a tail of the other.
MAX_TAIL_SHARE = 0.05
MIN_ROWS_NOT_TO_BE_A_TAIL = 20
# A peak's window reaches this many of its deviations each way; further beside a tail, which has
# few rows. It takes at most one of this many parts of the way to the other peak.
PEAK_REACH = 0.7
PEAK_REACH_BESIDE_A_TAIL = 1.5
PARTS_BETWEEN_PEAKS = 3
# A peak of equal values is given this share of the way to the other as its deviation.
MIN_PEAK_DEVIATION = 1e-3
# A valley's window runs between two of this many evenly spaced edges. More would find more valleys
# by chance.
N_VALLEY_EDGES = 7
# Rows are counted in a tube around the line between the peaks, that holds this share of a side.
TUBE_SHARE = 0.9
# The halves of one Gaussian lie 2.2 of their deviations apart, and further if few rows can be cut
# in many ways: by this factor times the root of the columns for each row.
CHANCE_DISTANCE = 2.3
CHANCE_DISTANCE_FACTOR = 4
# Sides that are no further apart need a valley of this strength, and 1 more for each column.
MIN_STRENGTH_AT_CHANCE_DISTANCE = 4.0
# The line allows for correlations up to this many columns, since the cost grows with their square.
MAX_COLUMNS_FOR_CORRELATIONS = 128
# Correlations count half at this many rows for each column. Gaps leave them less sure.
ROWS_PER_COLUMN_FOR_HALF_TRUST = 3
TRUST_WITH_GAPS = 0.5

# Categories that part two groups

# One column can tell any two sides apart once. Groups differ in more than one, so their columns
# together must tell the side this many times over.
MIN_REDUNDANCY = 1.3
# Numbers that all but part the two leave less for the categories to show.
MIN_REDUNDANCY_IF_DISTANT = 0.8
# Sides that lie this many deviations apart hardly overlap. A rare group must lie as far from its
# cluster to be told from the cluster's tail.
DISTANT_DEVIATIONS = 4.0

# Merging components into groups

# Each group is tested against this many of the nearest. Others lie behind those.
N_NEIGHBOURS = 3
# Fewer rows show no peak, and join their neighbour.
MIN_ROWS_IN_A_GROUP = 4
# Rows of this many other groups may fill a valley, if their squared distance from both sides is
# below this many times that between the sides, and below this limit (8 deviations).
MAX_BYSTANDERS = 2 * N_NEIGHBOURS
BYSTANDER_REACH = 3
MAX_BYSTANDER_SQUARED_DISTANCE = 64
# A *halo* is a wide component that only gathers the tails of others. It has this many times their
# variance. Less than the first share of its rows is nearest to its own centre, and less than the
# second to any other, since it would then be that one's tail.
HALO_VARIANCE_RATIO = 1.5
MAX_HALO_OWN_SHARE = 0.35
MAX_HALO_OTHER_SHARE = 0.8

# Rare groups

# A pass over the whole table brings back this many of the rows furthest from their clusters.
N_FAR_ROWS_KEPT = 1500
# Rare groups are sought among this many far rows, but at most one row in this many.
N_FAR_ROWS_SEARCHED = 600
ROWS_PER_FAR_ROW = 20
# K-means divides those into at most this many *knots*, roughly. The tolerance is a share of its
# error.
MAX_KNOTS = 24
KNOT_STEPS = 20
KNOT_TOLERANCE = 1e-3
# A knot then takes the rows on its side of halfway, this many times.
KNOT_REFINEMENTS = 2
# Fewer rows are outliers, not a group.
MIN_ROWS_IN_A_RARE_GROUP = 6
