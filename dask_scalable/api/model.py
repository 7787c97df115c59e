"""The Python front: fit a table, and work with the result."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

from dask_scalable.api.describe import describe
from dask_scalable.errors import InputError, listed
from dask_scalable.models.clustering import Clustering
from dask_scalable.settings import CHOICE, MODELS, Settings, flag, names_in
from dask_scalable.sources.locations import Location, Options, Place
from dask_scalable.store import model_file
from dask_scalable.store.files import MODEL, check_replaceable, write_file

if TYPE_CHECKING:
    import pyarrow as pa

    from dask_scalable.api.answers import Answerer
    from dask_scalable.query.ranges import Estimate


class Model:
    """A table's summary and the models fitted on it, of which one is chosen. Made by `fit` and `load`."""

    def __init__(self, clustering: Clustering) -> None:
        self._clustering = clustering
        self._answerers: dict[bool, Answerer] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._clustering,)

    def __repr__(self) -> str:
        fit, scan = self._clustering.fit, self._clustering.scan
        return (
            f"<Model: {fit.candidate.algorithm}, {len(fit.model)} clusters of {scan.summary.rows:,} rows "
            f"in {len(scan.schema.columns)} columns>"
        )

    def describe(self) -> dict[str, Any]:
        """The document that `dask-scalable show --json` prints."""
        return describe(self._clustering)

    def save(self, location: Place, *, storage_options: Options = None) -> None:
        """Write the model file, atomically."""
        place = Location.of(location, storage_options)
        check_replaceable(place, MODEL)
        write_file(place, model_file.to_bytes(self._clustering))

    def select(self, model: int | None = None, *, k: int | None = None, algorithm: str | None = None) -> "Model":
        """With another model chosen: the one with this number, or the best with this K and algorithm."""
        from dask_scalable.models.compare import choose

        clustering = self._clustering
        if model is None and k is None and algorithm is None:
            return self
        matching = [
            position
            for position, fit in enumerate(clustering.fits)
            if model in (None, position) and k in (None, fit.candidate.k, len(fit.model))
            if algorithm in (None, fit.candidate.algorithm)
        ]
        if not matching:
            held = (f"{i} ({fit.candidate.algorithm}, K={fit.candidate.k})" for i, fit in enumerate(clustering.fits))
            raise InputError(f"There is no such model. Choose from: {listed(held, 30)}; or make another with refit.")
        fits = [clustering.fits[position] for position in matching]
        best, _ = choose(fits, clustering.space.scale, len(clustering.scan.summary.sample))
        return Model(replace(clustering, chosen=matching[best], reason="it was asked for"))

    def refit(self, **settings: Any) -> "Model":
        """Fit other models on the stored summary, reading no data. Settings not given stay as they were."""
        from dask_scalable.engine.fit import refit

        kept = asdict(self._clustering.settings) | {"init": None, "refine": 0}
        if settings.get("init") is not None:
            kept |= {"k": None, "restarts": 1}
        if "variance_floor" in settings:
            kept["reg_covar"] = None
        merged = Settings.of(kept | {"cells": None, "memory": None} | settings)
        for name in set(settings) - set(names_in(MODELS, CHOICE)) | {"confirm"} & set(settings):
            raise InputError(f"{flag(name)} needs the data, which refit does not read. Use fit.")
        return Model(refit(self._clustering, merged))

    def predict(self, source: Any, *, storage_options: Options = None) -> "pa.Table":
        """Each row's `cluster`, and its `distance`, or its `probability` and `log_density`, in the rows' order."""
        import pyarrow as pa

        from dask_scalable.engine.predict import Predictor

        return pa.table(self._apply(source, Predictor.labels, storage_options))

    def query(
        self, sql: str, *, clusters_only: bool = False, verify: Any = None, storage_options: Options = None
    ) -> "pa.Table":
        """As `Cube.query`, from the summary or from the clusters alone. `cluster` is a column too."""
        return self._answerer(clusters_only).table(sql, verify, storage_options)

    def estimate(
        self,
        function: str,
        column: str | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        clusters_only: bool = False,
    ) -> "Estimate":
        """As `Cube.estimate`."""
        return self._answerer(clusters_only).estimate(function, column, where)

    def _answerer(self, clusters_only: bool = False) -> "Answerer":
        if clusters_only not in self._answerers:
            from dask_scalable.api.answers import Answerer
            from dask_scalable.cube.of_model import ModelDensity

            made = ModelDensity(self._clustering, clusters_only)
            self._answerers[clusters_only] = Answerer(made.density, made.intervals, self._clustering)
        return self._answerers[clusters_only]

    def _apply(self, source: Any, compute: Any, storage_options: Options) -> dict[str, Any]:
        from dask_scalable.engine.passes import running
        from dask_scalable.engine.predict import Predictor, apply
        from dask_scalable.sources.memory import open_table

        predictor = Predictor.of(self._clustering)
        table = open_table(source, storage_options, predictor.schema.names)
        with running() as runner:
            return apply(table, predictor, compute, runner)


def fit(source: Any, *, storage_options: Options = None, **settings: Any) -> Model:
    """Cluster a table in one scan, as `dask-scalable fit` does, on the current Dask client if there is one.

    `source` is a path, URL or glob of Parquet files, a list of those, a data frame or an array.
    `settings` are the command's options, with underscores: `fit("flights.parquet", k=20, max_categories=50)`.
    """
    from dask_scalable.engine.fit import fit_table
    from dask_scalable.engine.passes import running
    from dask_scalable.sources.memory import open_table

    checked = Settings.of(settings)
    table = open_table(source, storage_options)
    with running() as runner:
        return Model(fit_table(table, checked, runner))
