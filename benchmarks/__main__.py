"""python -m benchmarks [NAME ...] runs the named benchmarks, or `all`, or else the quick ones, and prints Markdown."""

import sys
import warnings
from collections.abc import Callable
from functools import partial

from benchmarks import (
    choice,
    compression,
    dashboards,
    embeddings,
    jobs,
    kmeans,
    mixtures,
    queries,
    real,
    remote,
    scale,
    shapes,
    useful,
)
from benchmarks.harness import timed
from dask_scalable.errors import DataWarning

BENCHMARKS: dict[str, Callable[[], None]] = {
    "real": real.fits,
    "peers": kmeans.fast_peers,
    "real-peers": partial(kmeans.fast_peers, with_blobs=False),
    "slow-peers": kmeans.slow_peers,
    "real-predict": real.predictions,
    "real-cube": real.cubes,
    "real-csv": real.from_csv,
    "one-row-group": real.one_row_group,
    "speed": kmeans.speed,
    "shapes": shapes.shapes,
    "tokens": embeddings.tokens,
    "tokens-refined": embeddings.refined,
    "tokens-at-scale": embeddings.at_scale,
    "narrow": embeddings.narrow,
    "quality": kmeans.quality,
    "rare": kmeans.rare,
    "memory": compression.memory,
    "methods": compression.methods,
    "likelihood": mixtures.likelihood,
    "em-blobs": mixtures.em_on_blobs,
    "many": mixtures.many_models,
    "mixed": mixtures.latent_classes,
    "labelled": useful.labelled,
    "odd-shapes": useful.odd_shapes,
    "odd-shapes-grown": partial(useful.odd_shapes, grown=True),
    "customers": useful.customers,
    "k-sipu": choice.sipu,
    "k-generated": choice.generated,
    "k-steady": choice.steady,
    "k-cost": choice.cost,
    "ranges": queries.ranges,
    "dashboards": dashboards.dashboards,
    "statistics": dashboards.statistics,
    "cube-updates": dashboards.updates,
    "query-time": queries.timing,
    "overheads": jobs.overheads,
    "update": jobs.update_and_merge,
    "start": jobs.start_up,
    "predict": jobs.predict,
    "rows": scale.rows,
    "workers": scale.workers,
    "partitions": scale.partitions,
    "huge-plan": scale.huge_plan,
    "latency": remote.latency,
    "latency-csv": remote.latency_of_csv,
    "tiny-files": remote.tiny_files,
}

# They give the README's figures.
QUICK = ["real", "real-peers", "labelled", "dashboards"]

if __name__ == "__main__":
    names = list(BENCHMARKS) if sys.argv[1:] == ["all"] else sys.argv[1:] or QUICK
    if unknown := [name for name in names if name not in BENCHMARKS]:
        sys.exit(f"No benchmark {unknown[0]!r}. Choose from: {', '.join(BENCHMARKS)}.")
    # The public tables have gaps and keys, as the documents say.
    warnings.simplefilter("ignore", DataWarning)
    for name in names:
        print(f"\n`{name}` took {timed(BENCHMARKS[name])[0]:.0f} s.", flush=True)
