"""Every weight and hand-set number that can change the choice of clusters, with its reason.

A *deviation* is a standard deviation, and a *nat* is a unit of log-likelihood. The limits that
users set are in `SelectionSettings`.
"""

# The score's weights. `make benchmark ONLY=score-weights` fits them on the development sets, and
# prints these lines; docs/how-k-is-chosen.md explains each measure. The first of a pair is for rows
# that spread in few directions, and the second for many.

WEIGHTS = {
    "isolation": (2.1, 0.3),
    "prominence": (4.3, 0.0),
    "prominent information": (3.9, 3.6),
    "hidden peak": (-5.4, 0.0),
    "tile tests": (10.9, 10.6),
    "likelihood": (0.8, 1.4),
    "tilted likelihood": (0.6, 2.3),
    "likelihood at its K": (0.0, 4.3),
    "silhouette": (-12.2, 3.4),
    "support": (0.0, 16.3),
    "information": (0.0, 0.3),
    "smallest": (1.8, 0.0),
    "giant": (-19.6, -2.6),
    "many": (-1.6, -1.9),
}
DIVISION_WEIGHTS = (59.7, 17.0)

# The score: how it becomes a choice

# Rows in up to this many local directions get only the first weight of each measure.
FLAT_DIMENSION = 2
# The chances that decide the winner, and those that estimate a resample's, are the softmax of the
# scores over these temperatures. The second matches real fits on 80% of development tables.
CONSENSUS_TEMPERATURE = 1.0
RESAMPLING_TEMPERATURE = 1.75
# Candidates that agree this well differ only at their borders, or by a rare group.
SAME_AGREEMENT = 0.97
# Gaussians place the thin tails of their groups better than neighbours do, so there less will do.
SAME_GAUSSIANS_AGREEMENT = 0.9
# A runner-up agrees less than this with every better answer; a little more once it is fitted,
# since that moves its borders.
DIFFERENT_AGREEMENT = 0.7
STILL_DIFFERENT = 0.8
MAX_RUNNERS_UP = 2
# A candidate this far behind in the score is no alternative, but a mere cut of the winner.
RUNNER_UP_GAP = 12.0
# Groups are clear if dense cores hold half of what their labels tell. With this much more they
# overrule the tiles, which can take many groups for one Gaussian.
CLEAR = 0.5
BEYOND_DOUBT = 0.7
# Valleys' groups that are as clear as this stand against a winner that is in doubt. The likelihood
# would cut a heavy-tailed group into a core and a halo.
WHOLLY_APART = 0.9
# Gaussians that hold this share of the rows describe the table.
MOST = 0.85

# The score: its measures

# Without these, a cluster with no link out, or the likeliest candidate, would score infinity.
LEAST_CONDUCTANCE = 1e-3
LEAST_LIKELIHOOD_GAP = 0.03
LEAST_GAP_AT_ONE_K = 0.1
# Only candidates that are nearly the same as the tiles' groups share in their credit.
TILE_POWER = 3
# The axes for full covariances, and the share of the pooled covariance that steadies them. Across
# values of K, many axes would cost a small table more in penalty than they could gain.
TILTED_AXES = (8, 0.001)
DETAILED_AXES = (32, 0.05)
# More clusters than this are a burden, unless they are clear.
MANY_CLUSTERS = 8
# The entropy, in nats, of one cluster of 80% beside one of 20%. Less is a giant and crumbs.
MIN_INFORMATION = 0.5
# One cluster is a part of another if it has this share of its rows there, and is neither a crumb
# of it nor nearly all of it.
MIN_SHARE_INSIDE = 0.9
PROPER_PART_RANGE = (0.1, 0.85)
# The estimate of agreement by chance fails for many clusters of few rows, so it is capped.
MAX_CHANCE_SHARE = 0.3

# The score: divisions

# People can keep about five segments in mind. Three or eight are still worth 60% as much.
HANDFUL = 5
HANDFUL_LOG_WIDTH = 0.5
# The preference for a division fades as any candidate's clarity rises, and ends just above CLEAR.
CLARITY_WITHOUT_DIVISION = 0.6
# Segments of which one centre each would misplace 8% of the rows are worth half as much.
ROUNDNESS_POWER = 8
# Precision and recall both count.
RULE_POWER = 2
# A quick search shows how good rules can be. The rules that users see get a longer one.
ROWS_FOR_RULES = 1500
COLUMNS_FOR_RULES = 12
THRESHOLDS_FOR_RULES = 24
MAX_RULE_SEARCHES = 16
# In units of the score. A candidate this far behind has 2% of the leader's chance.
HOPELESS_GAP = 4.0
NEGLIGIBLE_SCORE = 0.2

# The evidence

# Valleys and rare groups are sought among this many rows, if they fit into these bytes. The choice
# holds them several times over, which is what a bound on memory must allow for.
EVIDENCE_ROWS = 65_536
EVIDENCE_BYTES = 64 * 10**6
COPIES_OF_THE_EVIDENCE = 16
MIN_EVIDENCE_ROWS = 256
# The mixture grows on a fixed number of them, so that K does not grow with the table.
GROWTH_ROWS = 16_000
# Wide rows cost more, and each tells more.
GROWTH_VALUES = 1_000_000
# Neighbours cost the square of the rows. A candidate's parameters need fewer still.
SCORED_ROWS = 5000
FITTED_ROWS = 3000
# The summary's cells are merged into strata that mostly have sampled rows. Each gives at least
# enough rows for a rare group to be seen.
SAMPLED_ROWS_PER_STRATUM = 48
STRATA_RANGE = (256, 1024)
MIN_ROWS_PER_STRATUM = 12
# With very few distinct rows, their copies are all the evidence that there is.
MIN_OBSERVATIONS = 100
# A column whose values repeat this often has a step. Fewer sampled rows would not show it.
MAX_DISTINCT_SHARE = 0.5
MIN_ROWS_FOR_RESOLUTION = 1000
# A wider table is seen along its principal axes. Its furthest rows help to choose them, or a rare
# group might lie along none.
MAX_COLUMNS = 128
PRINCIPAL_AXES = 48
FAR_ROWS_FOR_AXES = 256
# An axis with less than this share of the first one's deviation moves no distance.
FLAT_DEVIATION = 0.02
# Rows' worth of the table's categories in every component, so that no level is impossible.
PSEUDO_ROWS = 0.5

# The proposers

# Every small K, and then steps of about a quarter. Valleys and the graph also offer their own.
PROPOSED_K = (2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 17, 20, 25, 32, 44, 64)
STARTS_AT_A_GIVEN_K = 3
# K-means gets as many starts as fit into these seconds, counted by a formula and not by a clock.
SECONDS_FOR_ONE_K = 0.04
PASSES_PER_KMEANS_START = 40
MAX_KMEANS_STARTS = 6
# Beyond these, clusters have too few of the scored rows to be judged.
MIN_ROWS_PER_CLUSTER = 8
MAX_PROPOSED_K = 256
# Comparing candidates costs the square of their clusters. Of many given values of K, those with
# the best silhouettes compete, up to this sum.
MAX_SUM_OF_GIVEN_K = 300
# Larger mixtures take too long, and the grown one stands in for them.
MAX_MIXTURE_K = 20
MAX_MIXTURE_PARAMETERS = 2500
# With more columns, a full covariance makes SQL that no database would parse.
MAX_FULL_COLUMNS = 64
# Likewise it has more parameters than a small component of the grown mixture has rows.
MAX_TILTED_GROWTH_COLUMNS = 8
# A group may take several components: twice the largest K, and this many more.
SPARE_COMPONENTS = 16
# Links from a row, over the logarithm of the rows: about the fewest that keep a thin curve whole.
LINKS_PER_LOG_ROW = 1.8
# More neighbours would smooth narrow gaps away.
DENSITY_NEIGHBOURS = 32
# Heaps of copies call for more, up to this many times the root of the rows.
MAX_LINKS_PER_ROOT = 3
# A peak's height is this quantile of its rows above the saddle. Each candidate asks that it stand
# out by one of these numbers of standard errors.
PEAK_QUANTILE = 0.9
PEAK_PROMINENCES = (2.0, 3.5, 5.0, 8.0)

# One Gaussian, or not

# Fewer rows cannot show otherwise.
MIN_ROWS_TO_DIVIDE = 40
# Copies of fewer rows are no cloud, however much like one they look once blurred.
MIN_DISTINCT_ROWS_IN_A_CLOUD = 10
# The cloud is this share of the rows, on at most this many axes.
CLOUD_SHARE = 0.99
CLOUD_COLUMNS = 16
# A skewness counts if it is this large, and this many standard errors.
MIN_SKEWNESS = 0.4
SKEWNESS_ERRORS = 4
# Mixtures of these sizes must gain this many nats a held-out row, beyond these standard errors. A
# row's gain is capped, so that the verdict does not hang on a few.
RIVALS_OF_ONE_GAUSSIAN = (2, 4)
MIN_MISFIT = 0.02
MISFIT_ERRORS = 2.0
MAX_ROW_GAIN = 5.0

# The final model

# A simpler family is taken if it misplaces this share of the rows, and half the share of the links
# that cross borders: those rows are in doubt anyway.
MIN_TOLERANCE = 0.004
# A division's borders are a convention. They are worth less, and few centres.
DIVISION_TOLERANCE = 0.02
CENTRES_PER_SEGMENT = 3
# Steps on the whole summary that misplace this much more have found other clusters.
MAX_DRIFT = 0.1
# Further centres are added while a group loses this share of its own rows, up to a limit.
MAX_LOST_OF_A_CLUSTER = 0.1
MAX_EXTRA_CENTRES = 256
# A group below this share is too small to move the score. If it is further from all larger ones
# than this many times their two radii, it keeps a cluster whichever candidate wins.
MAX_RARE_SHARE = 0.02
DISTANT_RADII = 3.0
MAX_ADDED_RARE_GROUPS = 5
# It brings this many rows to the final fit, and is lost if its cluster is this many times larger.
ROWS_OF_A_RARE_GROUP = 50
SWAMPING_FACTOR = 4
# The candidates say nothing of a cluster with less than this share of the scored rows.
MIN_JUDGED_SHARE = 0.002

# Advice for a call that gives K alone

# It must cost next to nothing, so it looks at few rows, and only if each cluster has some.
ROWS_FOR_ADVICE = 2000
ROWS_PER_CLUSTER_FOR_ADVICE = 25
# Another seed of the same call would change the error by a few percent.
MIN_GAIN_FOR_ADVICE = 0.15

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
MAX_KNOTS = 60
KNOT_STEPS = 20
KNOT_TOLERANCE = 1e-3
# A knot then takes the rows on its side of halfway, this many times.
KNOT_REFINEMENTS = 2
# Fewer rows are outliers, not a group.
MIN_ROWS_IN_A_RARE_GROUP = 6
