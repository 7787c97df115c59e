"""A fitted model, and a running job that can give one, as users hold them."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack, cast

from dask_scalable.api.options import PredictOptions, RefitOptions, UpdateOptions
from dask_scalable.api.signatures import with_settings
from dask_scalable.arrays import Floats
from dask_scalable.describe.document import describe, with_positions
from dask_scalable.describe.profiles import as_columns
from dask_scalable.describe.status import describe_status
from dask_scalable.errors import InputError, listed, needs_extra
from dask_scalable.history import Progress, SourceFile, share_read
from dask_scalable.models.clustering import Clustering
from dask_scalable.models.compare import choose
from dask_scalable.models.membership import Membership
from dask_scalable.models.predictor import Predictor
from dask_scalable.models.rounds import ScanState
from dask_scalable.notes import Note, warn
from dask_scalable.sources.storage.locations import Location, Options, Place
from dask_scalable.store import model_file
from dask_scalable.store.files import MODEL, REPORT, replace_file

if TYPE_CHECKING:
    import pyarrow as pa

    from dask_scalable.api.queries import QueryEngine
    from dask_scalable.engine.jobs import RunContext
    from dask_scalable.engine.labelling.predict import Compute
    from dask_scalable.queries.parsing.ranges import Estimate


OnRound = Callable[["Status"], Any] | None


class Model:
    """A table's summary and the models fitted on it, of which one is chosen. Made by `fit` and `load`."""

    def __init__(self, clustering: Clustering, location: str | None = None) -> None:
        self._clustering, self._location = clustering, location
        self._query_engines: dict[bool, QueryEngine] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """As its file, which later releases can open."""
        return _model_of, (model_file.to_bytes(self._clustering),)

    def __repr__(self) -> str:
        fit, scan = self._clustering.fit, self._clustering.scan
        return (
            f"<Model: {fit.candidate.algorithm}, {len(fit.model)} clusters of {scan.summary.rows:,} rows "
            f"in {len(scan.schema.columns)} columns>"
        )

    def describe(self) -> dict[str, Any]:
        """The document that `dask-scalable show --json` prints."""
        return with_positions(self._overview(), self._clustering)

    def _overview(self) -> dict[str, Any]:
        """The document without the positions of vectors, for whatever people read."""
        return dict(json.loads(self._document))

    @cached_property
    def _membership(self) -> Membership:
        return Membership(self._clustering)

    @cached_property
    def _document(self) -> str:
        """As text, so that every caller gets a copy."""
        return json.dumps(describe(self._clustering, lambda: self._membership))

    def profiles(self) -> list[dict[str, Any]]:
        """For each cluster: its size and spread, what sets it apart, its rule, and its typical and unusual rows."""
        return list(self._overview()["profiles"])

    def to_frame(self) -> Any:
        """The profiles and centres as a pandas data frame, with a row for each cluster."""
        with needs_extra("ui", "A data frame"):
            import pandas as pd
        return pd.DataFrame(as_columns(self.describe())).set_index("cluster")

    def centers(self) -> Floats:
        """(clusters, numeric columns), in the table's units. A vector gives a column for each position."""
        space = self._clustering.space
        if space.log_scale.any():
            membership = self._membership
            return (membership.summary.origin + membership.clusters.mean)[:, membership.numeric]
        return space.unscale(self._clustering.fit.model.means)

    def save_centers(self, location: Place, *, storage_options: Options = None) -> None:
        """Write the centres as a new .npy or .parquet file. Those of vectors are float32."""
        from dask_scalable.api.centers import save_centers

        save_centers(
            self._clustering, self.centers(), self._overview, Location.of(location, storage_options)
        )

    def _repr_html_(self) -> str:
        from dask_scalable.ui.pages import rendered

        return rendered("notebook.html", document=self._overview())

    def report(
        self, location: Place, *, title: str = "Clusters", storage_options: Options = None
    ) -> None:
        """Write one HTML file that explains the clusters, and works offline."""
        replace_file(
            Location.of(location, storage_options),
            REPORT,
            self._report(title).encode(errors="replace"),
        )

    def _report(self, title: str) -> str:
        from dask_scalable.ui.report import model_report

        return model_report(self._clustering, lambda: self._membership, self._overview(), title)

    def without_rows(self) -> "Model":
        """For sharing: without the sample, and without any cell, cluster or category of fewer than 5 rows."""
        from dask_scalable.engine.fitting.fit import without_rows

        return Model(without_rows(self._clustering))

    def save(self, location: Place, *, storage_options: Options = None) -> None:
        """Write the model file, atomically."""
        replace_file(
            Location.of(location, storage_options), MODEL, model_file.to_bytes(self._clustering)
        )

    def select(
        self, model: int | None = None, *, k: int | None = None, algorithm: str | None = None
    ) -> "Model":
        """With another model chosen: the one with this number, or the best with this K and algorithm."""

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
            held = (
                f"{i} ({fit.candidate.algorithm}, K={fit.candidate.k})"
                for i, fit in enumerate(clustering.fits)
            )
            raise InputError(
                f"There is no such model. Choose from: {listed(held, 30)}; or make another with refit."
            )
        fits = [clustering.fits[position] for position in matching]
        best, _ = choose(fits, clustering.space.scale, len(clustering.scan.summary.sample))
        return Model(replace(clustering, chosen=matching[best], reason="it was asked for"))

    @with_settings("refit", has_defaults=False)
    def refit(self, *, n_jobs: int | None = None, **settings: Unpack[RefitOptions]) -> "Model":
        """Fit other models on the stored summary, reading no data. Settings not given stay as they were.

        Parameters
        ----------
        {parameters}

        Returns
        -------
        Model

        Examples
        --------
        >>> model = fit({"x": [0.0, 0.1, 5.0, 5.1, 9.0]}, k=2)
        >>> model.refit(k=3).describe()["counts"]
        [2, 2, 1]
        """
        from dask_scalable.engine.fitting.fit import refit
        from dask_scalable.engine.running.executors import limit_threads

        with limit_threads(n_jobs):
            return self._successor(refit(self._clustering, settings))

    @property
    def _notes(self) -> list[Note]:
        return self._clustering.notes

    def _successor(self, clustering: Clustering) -> "Model":
        known = {str(note) for note in self._notes if note.code != "no_effect"}
        for note in clustering.notes:
            if str(note) not in known:
                warn(note)
        return Model(clustering)

    @with_settings("update", has_defaults=False)
    def update(
        self,
        source: Any,
        *,
        n_jobs: int | None = None,
        storage_options: Options = None,
        checkpoint: Place | None = None,
        on_round: OnRound = None,
        **settings: Unpack[UpdateOptions],
    ) -> "Model":
        """Take in the rows of `source`: of files, those not seen before. Clusters keep their numbers.

        Parameters
        ----------
        {parameters}

        Returns
        -------
        Model
            A new one, whose document tells the `drift`.

        Examples
        --------
        >>> model = fit({"x": [0.0, 0.1, 0.2, 5.0, 5.1]}, k=2)
        >>> model.update({"x": [4.9, 5.2]}).describe()["counts"]
        [3, 4]
        """
        from dask_scalable.engine.jobs import run_job, update_job

        job, context = (
            update_job(self._clustering, dict(settings), self._location),
            run_context(n_jobs, storage_options, checkpoint, on_round),
        )
        return self._successor(cast(Clustering, run_job(job, source, self._clustering, context)))

    @with_settings("predict", has_defaults=False)
    def predict(
        self,
        source: Any,
        *,
        output: Place | None = None,
        partition_by_cluster: bool = False,
        n_jobs: int | None = None,
        storage_options: Options = None,
        **settings: Unpack[PredictOptions],
    ) -> Any:
        """Label every row. Text is read as it was for the fit, unless settings say otherwise.

        Parameters
        ----------
        {parameters}
        output : path or URL, optional
            A new or empty folder, for Parquet files with the table's columns and the new ones.
        partition_by_cluster : bool, default False
            Write each cluster's rows to a folder cluster=N.

        Returns
        -------
        pyarrow.Table, Dask data frame or dict
            Each row's `cluster`, its `distance` or its `probability` and `log_density`, and its `outlier_score`, in
            the rows' order, and lazily for a Dask collection. With `output`: the `rows` and `counts` written.

        Examples
        --------
        >>> model = fit({"x": [0.0, 0.1, 0.2, 5.0, 5.1]}, k=2)
        >>> model.predict({"x": [4.0, 1.0]})["cluster"].to_pylist()
        [1, 0]
        """
        import pyarrow as pa

        if output is not None:
            return self._write(
                source, output, partition_by_cluster, settings, run_context(n_jobs, storage_options)
            )
        if partition_by_cluster:
            warn(Note.of("no_effect", "partition_by_cluster", "without <<output>>"))
        found = self._apply(
            source, Predictor.scored_labels, run_context(n_jobs, storage_options), settings=settings
        )
        return pa.table(found) if isinstance(found, dict) else found

    def to_sklearn(self) -> Any:
        """A fitted scikit-learn estimator or pipeline, whose `predict` gives the same labels."""
        from dask_scalable.api.export import to_sklearn

        return to_sklearn(self._clustering)

    def to_sql(self, dialect: str = "duckdb") -> str:
        """An expression that gives each row's cluster."""
        from dask_scalable.api.export import to_sql

        return to_sql(self._clustering, dialect)

    def query(
        self,
        sql: str,
        *,
        clusters_only: bool = False,
        verify: Any = None,
        storage_options: Options = None,
    ) -> "pa.Table":
        """As `Cube.query`, from the summary or from the clusters alone. `cluster` is a column too."""
        return self._query_engine(clusters_only).table(sql, verify, storage_options)

    def estimate(
        self,
        function: str,
        column: str | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        clusters_only: bool = False,
    ) -> "Estimate":
        """As `Cube.estimate`."""
        return self._query_engine(clusters_only).estimate(function, column, where)

    def _query_engine(self, clusters_only: bool = False) -> "QueryEngine":
        if clusters_only not in self._query_engines:
            from dask_scalable.api.queries import QueryEngine
            from dask_scalable.queries.model_density import ModelDensity

            made, reading = (
                ModelDensity(self._clustering, clusters_only),
                self._clustering.settings.reading_keywords(),
            )
            self._query_engines[clusters_only] = QueryEngine(
                made.density, made.intervals, reading, self._clustering
            )
        return self._query_engines[clusters_only]

    def _write(
        self,
        source: Any,
        output: Place,
        by_cluster: bool,
        given: Mapping[str, Any],
        context: "RunContext",
        step: str | None = None,
    ) -> dict[str, Any]:
        from dask_scalable.engine.labelling.predict import opened_for
        from dask_scalable.engine.labelling.write_predictions import write_predictions

        predictor, folder, skip = (
            Predictor.of(self._clustering),
            Location.of(output, context.storage_options),
            given.get("unreadable") == "skip",
        )
        with opened_for(self._clustering, source, given, context) as (table, runner):
            return write_predictions(table, predictor, folder, runner, by_cluster, skip, step)

    def _apply(
        self,
        source: Any,
        compute: "Compute",
        context: "RunContext",
        only: str | None = None,
        names: Sequence[str] | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> Any:
        """The column named `only`, or all by name. For a Dask collection the result is lazy."""
        from dask_scalable.engine.labelling.predict import apply, lazily, opened_for
        from dask_scalable.sources.objects.collections import is_collection

        predictor, names = (
            Predictor.of(self._clustering),
            names or self._clustering.names_for(source, self._clustering.scan.schema),
        )
        if is_collection(source) and compute is not Predictor.totals and not settings:
            return lazily(
                source,
                predictor,
                compute,
                names,
                only,
                self._clustering.settings.reading.missing_values,
            )
        with opened_for(self._clustering, source, settings or {}, context, names) as (
            table,
            runner,
        ):
            found = apply(table, predictor, compute, runner)
        return found if only is None else found[only]


def _model_of(content: bytes) -> Model:
    return Model(model_file.from_bytes(content, "The pickled model"))


class Status:
    """A job after one of its rounds, as handed to `on_round`. It stays as it is while the job goes on."""

    def __init__(
        self,
        progress: Progress,
        state: ScanState | None,
        files_at: Callable[[ScanState], tuple[SourceFile, ...]],
        stop: Callable[[], None] = lambda: None,
    ) -> None:
        self._progress, self._state, self._files_at, self._stop = progress, state, files_at, stop

    def __repr__(self) -> str:
        return "<Status: round {round}, {rows:,} rows>".format_map(self.describe())

    def stop(self) -> None:
        """End the job with what has been read."""
        self._stop()

    def model(self) -> Model:
        """Fit the job's models on the rows so far, which takes as long as a refit."""
        from dask_scalable.engine.fitting.fit import fit_partial_scan

        total, state = self._progress.total_rows, self._state
        if state is None or not state.summary.rows:
            raise InputError("The job has no clusters yet. Wait for its first round, or resume it.")
        rows, files = state.summary.rows, self._files_at(state)
        return Model(
            fit_partial_scan(
                state,
                files,
                share_read(rows, files) if files else min(rows / total, 1.0) if total else None,
            )
        )

    def describe(self) -> dict[str, Any]:
        """Rows, time left, energy, buffer use, and how each model is moving."""
        return describe_status(self._progress, self._state)


def run_context(
    n_jobs: int | None,
    storage_options: Options,
    checkpoint: Place | None = None,
    on_round: OnRound = None,
) -> "RunContext":
    from dask_scalable.engine.jobs import RunContext
    from dask_scalable.engine.running.control import Control
    from dask_scalable.engine.running.executors import ClusterOptions

    control: Control = Control(
        on_round=on_round
        and (
            lambda view: on_round(Status(control.progress, view.state, view.files_at, control.stop))
        )
    )
    location = None if checkpoint is None else Location.of(checkpoint, storage_options)
    return RunContext(control, storage_options, ClusterOptions(n_jobs=n_jobs), location)
