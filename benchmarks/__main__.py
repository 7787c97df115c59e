"""`python -m benchmarks [NAME ...]` runs benchmarks, and prints their results as Markdown.

The name `all` runs every one. Without a name, the quick ones run.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

from benchmarks.measuring import seconds_of
from benchmarks.quality import (
    choice_of_k,
    compression_rules,
    dashboard_queries,
    index_recall,
    kmeans_error,
    mixed_tables,
    mixture_likelihood,
    range_queries,
    score_weights,
    steadiness,
    useful_clusters,
)
from benchmarks.scale import (
    many_partitions,
    many_vectors,
    memory_bound,
    remote_store,
    rows_and_workers,
)
from benchmarks.speed import (
    beside_peers,
    blob_fits,
    choice_cost,
    labelling,
    large_k,
    many_models,
    overheads,
    query_time,
    real_tables,
    start_up,
    table_shapes,
)
from dask_scalable.errors import DataWarning

BENCHMARKS: dict[str, Callable[[], None]] = {
    "real": real_tables.fit_time,
    "peers": beside_peers.time_beside_fast_peers,
    "real-peers": partial(beside_peers.time_beside_fast_peers, with_blobs=False),
    "slow-peers": beside_peers.time_beside_slow_peers,
    "real-predict": real_tables.predict_time,
    "real-cube": real_tables.cube_time,
    "real-csv": real_tables.fit_time_from_csv,
    "one-row-group": real_tables.fit_time_in_one_row_group,
    "speed": blob_fits.kmeans_time,
    "shapes": table_shapes.time_by_shape,
    "tokens": large_k.time_on_embeddings,
    "tokens-refined": index_recall.recall_after_refining,
    "tokens-at-scale": many_vectors.cost_by_rows,
    "narrow": large_k.time_on_few_columns,
    "quality": kmeans_error.error_beside_scikit_learn,
    "rare": kmeans_error.distance_to_a_rare_group,
    "memory": memory_bound.peak_by_bound,
    "methods": compression_rules.error_by_rule,
    "likelihood": mixture_likelihood.likelihood_beside_scikit_learn,
    "em-blobs": blob_fits.em_time,
    "many": many_models.time_of_many_models,
    "mixed": mixed_tables.agreement_on_mixed_tables,
    "labelled": useful_clusters.agreement_with_labels,
    "odd-shapes": useful_clusters.agreement_on_odd_shapes,
    "validation": partial(useful_clusters.agreement_with_labels, "validation/labelled"),
    "validation-shapes": partial(useful_clusters.agreement_on_odd_shapes, "validation/shapes"),
    "large-shapes": useful_clusters.agreement_on_large_shapes,
    "steady": steadiness.steadiness_of_the_choice,
    "steady-validation": partial(steadiness.steadiness_of_the_choice, ["validation/labelled"]),
    "score-weights": score_weights.fit_score_weights,
    "choice-cost": choice_cost.cost_by_width,
    "customers": useful_clusters.rules_for_customers,
    "k-sipu": choice_of_k.k_on_sipu_sets,
    "k-generated": choice_of_k.k_on_generated_mixtures,
    "k-steady": choice_of_k.k_by_size_and_seed,
    "k-cost": blob_fits.time_of_choosing_k,
    "ranges": range_queries.error_on_ranges,
    "dashboards": dashboard_queries.error_on_dashboards,
    "statistics": dashboard_queries.error_of_other_aggregates,
    "cube-updates": dashboard_queries.error_after_updates,
    "query-time": query_time.query_time,
    "overheads": overheads.checkpoint_and_monitor_time,
    "update": kmeans_error.error_after_update_and_merge,
    "start": start_up.time_from_the_shell,
    "predict": labelling.predict_time,
    "rows": rows_and_workers.cost_by_rows,
    "workers": rows_and_workers.time_by_workers,
    "partitions": many_partitions.cost_of_a_partition,
    "huge-plan": many_partitions.cost_of_a_huge_plan,
    "latency": remote_store.slowdown_of_parquet,
    "latency-csv": remote_store.slowdown_of_csv,
    "tiny-files": remote_store.time_of_tiny_files,
}

# They give the README's figures.
QUICK = ["real", "real-peers", "validation", "dashboards"]


def main(names: list[str]) -> None:
    """Run the named benchmarks in turn, once every name is known to exist."""
    if names == ["all"]:
        names = list(BENCHMARKS)
    elif not names:
        names = QUICK
    for name in names:
        if name not in BENCHMARKS:
            sys.exit(f"No benchmark {name!r}. Choose from: {', '.join(BENCHMARKS)}.")
    # The public tables have gaps and keys, as the documents say.
    warnings.simplefilter("ignore", DataWarning)
    for name in names:
        seconds = seconds_of(BENCHMARKS[name])
        print(f"\n`{name}` took {seconds:.0f} s.", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
