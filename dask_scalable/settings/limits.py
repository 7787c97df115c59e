"""The model families, and the limits that hold whatever the settings are."""

# Each is a module of `models/families/`.
FAMILIES = ("kmeans", "em", "groups")
# The families that `algorithm` can ask for. Groups of any shape only come of choosing K.
ALGORITHMS = tuple(name for name in FAMILIES if name != "groups")

MAX_COLUMNS = 20_000
MAX_MODELS = 500
MAX_K = 131_072
# Beyond this K, only a summary of one cell a cluster fits in memory.
MAX_K_WITH_CELLS = 10_000
# From this K on, K-means gives up a percent or so of its error to be several times faster.
LARGE_K = 512
# With --raw-rows drop, nothing is kept that stands for fewer rows than this.
MIN_GROUP_ROWS = 5
