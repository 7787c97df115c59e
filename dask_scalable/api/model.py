"""A fitted model, as users hold it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

from dask_scalable.api.describe import describe
from dask_scalable.api.profiles import as_columns
from dask_scalable.errors import InputError, listed, needs_extra
from dask_scalable.models.clustering import Clustering
from dask_scalable.settings import SETTINGS_OF, Settings, flag
from dask_scalable.sources.locations import Location, Options, Place
from dask_scalable.store import model_file
from dask_scalable.store.files import MODEL, REPORT, replace_file

if TYPE_CHECKING:
    import pyarrow as pa

    from dask_scalable.api.answers import Answerer
    from dask_scalable.api.jobs import OnRound
    from dask_scalable.engine.predict import Compute
    from dask_scalable.query.ranges import Estimate


class Model:
    """A table's summary and the models fitted on it, of which one is chosen. Made by `fit` and `load`."""

    def __init__(self, clustering: Clustering, location: str | None = None) -> None:
        self._clustering, self._location = clustering, location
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

    def profiles(self) -> list[dict[str, Any]]:
        """For each cluster: its size, its spread, what sets it apart, and its most typical and most unusual rows."""
        return list(self.describe()["profiles"])

    def to_frame(self) -> Any:
        """The profiles and centres as a pandas data frame, with a row for each cluster."""
        with needs_extra("ui", "A data frame"):
            import pandas as pd
        return pd.DataFrame(as_columns(self.describe())).set_index("cluster")

    def _repr_html_(self) -> str:
        from dask_scalable.ui.pages import rendered

        return rendered("notebook.html", document=self.describe())

    def report(self, location: Place, *, title: str = "Clusters", storage_options: Options = None) -> None:
        """Write one HTML file that explains the clusters, and works offline."""
        replace_file(Location.of(location, storage_options), REPORT, self._report(title).encode(errors="replace"))

    def _report(self, title: str) -> str:
        from dask_scalable.ui.report import model_report

        return model_report(self._clustering, self.describe(), title)

    def without_rows(self) -> "Model":
        """For sharing: without the sample, and without any cell, cluster or category of fewer than 5 rows."""
        from dask_scalable.engine.fit import without_rows

        return Model(without_rows(self._clustering))

    def save(self, location: Place, *, storage_options: Options = None) -> None:
        """Write the model file, atomically."""
        replace_file(Location.of(location, storage_options), MODEL, model_file.to_bytes(self._clustering))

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
        for name in settings.keys() - SETTINGS_OF["refit"]:
            raise InputError(f"{flag(name)} needs the data, which refit does not read. Use fit.")
        return Model(refit(self._clustering, merged))

    def update(
        self,
        source: Any,
        *,
        storage_options: Options = None,
        checkpoint: Place | None = None,
        on_round: "OnRound" = None,
        **settings: Any,
    ) -> "Model":
        """With the rows of `source` taken in: of files, those not seen before. Clusters keep their numbers."""
        from dask_scalable.api.jobs import circumstances, result_of, update_job

        job, given = (
            update_job(self._clustering, settings, self._location),
            circumstances(storage_options, checkpoint, on_round),
        )
        return result_of(job, source, self._clustering, given)  # type: ignore[return-value]

    def predict(self, source: Any, *, storage_options: Options = None, **settings: Any) -> Any:
        """Each row's `cluster`, its `distance` or its `probability` and `log_density`, and its `outlier_score`.

        They come as a pyarrow.Table in the rows' order, or for a Dask collection as a lazy data frame.
        """
        import pyarrow as pa

        from dask_scalable.models.predictor import Predictor

        found = self._apply(source, Predictor.scored_labels, storage_options, settings=settings)
        return pa.table(found) if isinstance(found, dict) else found

    def to_sklearn(self) -> Any:
        """A fitted KMeans, after a StandardScaler if the columns were scaled, or a fitted GaussianMixture."""
        from dask_scalable.api.export import to_sklearn

        return to_sklearn(self._clustering)

    def to_sql(self, dialect: str = "duckdb") -> str:
        """An expression that gives each row's K-means cluster."""
        from dask_scalable.api.export import to_sql

        return to_sql(self._clustering, dialect)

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

            made, reading = ModelDensity(self._clustering, clusters_only), self._clustering.settings.reading
            self._answerers[clusters_only] = Answerer(made.density, made.intervals, reading, self._clustering)
        return self._answerers[clusters_only]

    def _reading(self, given: Mapping[str, Any]) -> Settings:
        """Text is read as it was for the fit. Which rows are read is not carried over."""
        kept = self._clustering.settings.only(["encoding", "date_format", "missing_values"])
        return replace(
            Settings.of(kept | dict(given), "predict"), categorical=self._clustering.scan.schema.text_sources
        )

    def _apply(
        self,
        source: Any,
        compute: "Compute",
        storage_options: Options,
        only: str | None = None,
        names: Sequence[str] | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> Any:
        """The column named `only`, or all by name. For a Dask collection the result is lazy."""
        from dask_scalable.engine.passes import running
        from dask_scalable.engine.predict import apply, lazily
        from dask_scalable.models.predictor import Predictor
        from dask_scalable.sources.collections import is_collection
        from dask_scalable.sources.opening import open_table

        predictor = Predictor.of(self._clustering)
        names = names or predictor.schema.names
        if is_collection(source) and compute is not Predictor.totals and not settings:
            return lazily(source, predictor, compute, names, only)
        with running() as runner:
            table = open_table(source, storage_options, self._reading(settings or {}), names, spread=runner.spread)
            if table.skipped:
                raise InputError(f"Labels would not line up with the rows if a file were skipped. {table.skipped[0]}")
            found = apply(table, predictor, compute, runner)
        return found if only is None else found[only]
