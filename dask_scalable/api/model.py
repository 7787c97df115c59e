"""A fitted model, and a running job that can give one, as users hold them."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack, cast

from dask_scalable.api.options import PredictOptions, RefitOptions, UpdateOptions
from dask_scalable.api.signatures import with_settings
from dask_scalable.arrays import Floats
from dask_scalable.describe.document import add_vector_positions, describe_model
from dask_scalable.describe.profiles import flat_table
from dask_scalable.errors import InputError, join_names, needs_extra
from dask_scalable.formatting import ASKED_FOR
from dask_scalable.history import Progress, SourceFile, share_read
from dask_scalable.models.compare import choose_fit
from dask_scalable.models.family import Fit
from dask_scalable.models.results.clustering import Clustering
from dask_scalable.models.results.membership import Membership
from dask_scalable.models.results.predictor import Predictor
from dask_scalable.models.scan_state import ScanState
from dask_scalable.notes import Note, warn
from dask_scalable.sources.storage.locations import Location, Place, StorageOptions
from dask_scalable.store import model_file
from dask_scalable.store.files import MODEL, REPORT, replace_file
from dask_scalable.store.lineage import Lineage

if TYPE_CHECKING:
    import pyarrow as pa

    from dask_scalable.api.queries import QueryEngine
    from dask_scalable.engine.context import RunContext
    from dask_scalable.engine.labelling.predict import Compute
    from dask_scalable.queries.parsing.ranges import Estimate


OnRound = Callable[["Status"], Any] | None

_MAX_LISTED_MODELS = 30


class Model:
    """A table's summary and the models fitted on it, of which one is chosen.

    `fit` and `load` make one. It holds just what its file would, so saving changes no answer.
    """

    def __init__(self, clustering: Clustering, location: str | None = None) -> None:
        if location is None:
            clustering = model_file.as_stored(clustering)
        self._clustering = clustering
        self._location = location  # of its file, which the checkpoint of an update must name
        self._lineage = Lineage()
        self._query_engines: dict[bool, QueryEngine] = {}  # by `clusters_only`

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the model as its file, which later releases can open."""
        return _model_of, (model_file.to_bytes(self._clustering),)

    def __repr__(self) -> str:
        fit = self._clustering.fit
        scan = self._clustering.scan
        return (
            f"<Model: {fit.candidate.algorithm}, {len(fit.model)} clusters "
            f"of {scan.summary.rows:,} rows in {len(scan.schema.in_table.columns)} columns>"
        )

    # Describing the clusters

    def describe(self) -> dict[str, Any]:
        """Return the document that `dask-scalable show --json` prints."""
        return add_vector_positions(self._overview(), self._clustering)

    def _overview(self) -> dict[str, Any]:
        """Return the document without the positions of vectors, for whatever people read."""
        return dict(json.loads(self._overview_json))

    @cached_property
    def _overview_json(self) -> str:
        """The overview, kept as text so that every caller gets a copy."""
        return json.dumps(describe_model(self._clustering, lambda: self._membership))

    @cached_property
    def _membership(self) -> Membership:
        return Membership(self._clustering)

    @property
    def _notes(self) -> list[Note]:
        return self._clustering.notes

    def profiles(self) -> list[dict[str, Any]]:
        """Return a profile of each cluster.

        It has the cluster's size and spread, what sets it apart, its rule, and its typical and
        unusual rows.
        """
        return list(self._overview()["profiles"])

    def to_frame(self) -> Any:
        """Return the profiles and centres as a pandas data frame, with a row for each cluster."""
        with needs_extra("ui", "A data frame"):
            import pandas as pd
        return pd.DataFrame(flat_table(self.describe())).set_index("cluster")

    def centers(self) -> Floats:
        """Return the centres in the table's units, of shape (n_clusters, n_numeric_columns).

        A vector gives a column for each position. Where a column wraps, the mean goes round.
        """
        scan = self._clustering.scan
        space = self._clustering.space
        if space.log_scale.any():
            # The model's means are those of transformed values, so take the means of its members.
            membership = self._membership
            means = membership.summary.origin + membership.clusters.mean
            means = means[:, membership.numeric]
        else:
            means = space.unscale_values(self._clustering.fit.model.means)
        return scan.numbers_in_table(means)

    def _repr_html_(self) -> str:
        from dask_scalable.ui.pages import render_template

        return render_template("notebook.html", document=self._overview())

    # Writing files, and exporting

    def save(self, location: Place, *, storage_options: StorageOptions = None) -> None:
        """Write the model file, atomically.

        If this model comes from that very file, and another job has replaced it since, this raises
        `Failure` and leaves the file as it is.
        """
        target = Location.of(location, storage_options)
        self._lineage.save(target, MODEL, model_file.to_bytes(self._clustering))

    def save_centers(self, location: Place, *, storage_options: StorageOptions = None) -> None:
        """Write the centres as a new .npy or .parquet file. Those of vectors are float32."""
        from dask_scalable.api.centers import save_centers

        target = Location.of(location, storage_options)
        save_centers(self._clustering, self.centers(), self._overview, target)

    def report(
        self, location: Place, *, title: str = "Clusters", storage_options: StorageOptions = None
    ) -> None:
        """Write one HTML file that explains the clusters, and works offline."""
        target = Location.of(location, storage_options)
        replace_file(target, REPORT, self._report_html(title).encode(errors="replace"))

    def _report_html(self, title: str) -> str:
        from dask_scalable.ui.report import model_report

        return model_report(self._clustering, lambda: self._membership, self._overview(), title)

    def to_sklearn(self) -> Any:
        """Return a fitted scikit-learn estimator or pipeline that predicts the same labels."""
        from dask_scalable.api.sklearn_export import to_sklearn

        return to_sklearn(self._clustering)

    def to_sql(self, dialect: str = "duckdb") -> str:
        """Return a SQL expression that gives each row's cluster."""
        from dask_scalable.api.sql_export import to_sql

        return to_sql(self._clustering, dialect)

    # Making other models from this one

    def without_rows(self) -> "Model":
        """Return the model for sharing.

        It is without the sample, and without any cell, cluster or category of fewer than 5 rows.
        """
        from dask_scalable.engine.fitting.sharing import without_rows

        return self._successor(without_rows(self._clustering))

    def select(
        self, model: int | None = None, *, k: int | None = None, algorithm: str | None = None
    ) -> "Model":
        """Return this with another of its models chosen.

        That is the one with the number `model`, or the best with this `k` and `algorithm`.
        """
        if model is None and k is None and algorithm is None:
            return self
        clustering = self._clustering
        numbers = _matching_numbers(clustering.fits, number=model, k=k, algorithm=algorithm)
        matching_fits = [clustering.fits[number] for number in numbers]
        n_sampled_rows = len(clustering.scan.summary.sample)
        best, _reason = choose_fit(matching_fits, clustering.space.scale, n_sampled_rows)
        if clustering.settings.model.is_auto and len(clustering.settings.model.k) < 2:
            best = 0  # A winner and its runners-up stand in the order of their scores.
        return self._successor(replace(clustering, chosen=numbers[best], reason=ASKED_FOR))

    @with_settings("refit", show_defaults=False)
    def refit(self, *, n_jobs: int | None = None, **settings: Unpack[RefitOptions]) -> "Model":
        """Fit other models on the stored summary, reading no data.

        Settings not given stay as they were.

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
        from dask_scalable.engine.fitting.refit import refit
        from dask_scalable.engine.running.threads import limit_threads

        with limit_threads(n_jobs):
            clustering = refit(self._clustering, settings)
            self._warn_of_new_notes(clustering)
        return self._successor(clustering)

    @with_settings("update", show_defaults=False)
    def update(
        self,
        source: Any,
        *,
        n_jobs: int | None = None,
        storage_options: StorageOptions = None,
        checkpoint: Place | None = None,
        on_round: OnRound = None,
        **settings: Unpack[UpdateOptions],
    ) -> "Model":
        """Take in the rows of `source`. Clusters keep their numbers.

        Of files, only those not seen before are read.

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

        job = update_job(self._clustering, dict(settings), self._location)
        context = python_run_context(n_jobs, storage_options, checkpoint, on_round)
        clustering = cast(Clustering, run_job(job, source, self._clustering, context))
        self._warn_of_new_notes(clustering)
        return self._successor(clustering)

    def _successor(self, clustering: Clustering) -> "Model":
        """Return a model that is made from this one, and so from the same files."""
        successor = Model(clustering)
        successor._lineage = self._lineage
        return successor

    def _warn_of_new_notes(self, successor: Clustering) -> None:
        """Warn of the notes that this model lacks, and again of any setting without effect."""
        already_told = {str(note) for note in self._notes if note.code != "no_effect"}
        for note in successor.notes:
            if str(note) not in already_told:
                warn(note)

    # Labelling rows

    @with_settings("predict", show_defaults=False)
    def predict(
        self,
        source: Any,
        *,
        output: Place | None = None,
        partition_by_cluster: bool = False,
        n_jobs: int | None = None,
        storage_options: StorageOptions = None,
        **settings: Unpack[PredictOptions],
    ) -> Any:
        """Label every row. Text is read as it was for the fit, unless settings say otherwise.

        Parameters
        ----------
        {parameters}
        output : path or URL, optional
            A new or empty folder, for Parquet files with the table's columns and the new ones.
            After a break, the same call writes only what is missing.
        partition_by_cluster : bool, default False
            Write each cluster's rows to a folder cluster=N.

        Returns
        -------
        pyarrow.Table, Dask data frame or dict
            Each row's `cluster`, its `distance` or its `probability` and `log_density`, and its
            `outlier_score`, in the rows' order, and lazily for a Dask collection. With `output`:
            the `rows` and `counts` written.

        Examples
        --------
        >>> model = fit({"x": [0.0, 0.1, 0.2, 5.0, 5.1]}, k=2)
        >>> model.predict({"x": [4.0, 1.0]})["cluster"].to_pylist()
        [1, 0]
        """
        import pyarrow as pa

        context = python_run_context(n_jobs, storage_options)
        if output is not None:
            return self._write_labelled(
                source, output, settings, context, partition_by_cluster=partition_by_cluster
            )
        if partition_by_cluster:
            warn(Note.of("no_effect", "partition_by_cluster", "without <<output>>"))
        columns = self._apply(source, Predictor.scored_labels, context, settings=settings)
        if isinstance(columns, dict):
            return pa.table(columns)
        return columns  # a lazy Dask data frame

    def _write_labelled(
        self,
        source: Any,
        output: Place,
        settings: Mapping[str, Any],
        context: "RunContext",
        *,
        partition_by_cluster: bool,
        step: str | None = None,
    ) -> dict[str, Any]:
        """Write the rows with their labels to the folder `output`, and return the counts.

        `step` identifies the step of a job file that writes them, if one does.
        """
        from dask_scalable.engine.labelling.predict import open_for_labelling
        from dask_scalable.engine.labelling.write_predictions import write_predictions

        folder = Location.of(output, context.storage_options)
        with open_for_labelling(self._clustering, source, settings, context) as (table, runner):
            return write_predictions(
                table,
                self._clustering,
                folder,
                runner,
                by_cluster=partition_by_cluster,
                given=settings,
                step=step,
            )

    def _apply(
        self,
        source: Any,
        compute: "Compute",
        context: "RunContext",
        *,
        only: str | None = None,
        names: Sequence[str] | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> Any:
        """Run `compute` on all rows, and return its outputs by name, or just the one named `only`.

        `names` are for the columns of an array. For a Dask collection the result is lazy, unless
        it is totals or there are `settings`.
        """
        from dask_scalable.engine.labelling.lazy import apply_lazily
        from dask_scalable.engine.labelling.predict import apply, open_for_labelling
        from dask_scalable.sources.objects.collections import is_collection

        clustering = self._clustering
        predictor = Predictor.of(clustering)
        if not names:
            names = clustering.array_column_names(source, clustering.scan.schema)
        if is_collection(source) and compute is not Predictor.totals and not settings:
            missing_values = clustering.settings.reading.missing_values
            return apply_lazily(source, predictor, compute, names, only, missing_values)
        with open_for_labelling(clustering, source, settings or {}, context, names) as (
            table,
            runner,
        ):
            outputs = apply(table, predictor, compute, runner)
        return outputs if only is None else outputs[only]

    # Answering queries

    def query(
        self,
        sql: str,
        *,
        clusters_only: bool = False,
        verify: Any = None,
        storage_options: StorageOptions = None,
    ) -> "pa.Table":
        """Answer a query as `Cube.query` does, from the summary or from the clusters alone.

        `cluster` is a column too.
        """
        engine = self._query_engine(clusters_only=clusters_only)
        return engine.table(sql, verify, storage_options)

    def estimate(
        self,
        function: str,
        column: str | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        clusters_only: bool = False,
    ) -> "Estimate":
        """Estimate one "count", "sum" or "avg", as `Cube.estimate` does."""
        engine = self._query_engine(clusters_only=clusters_only)
        return engine.estimate(function, column, where)

    def _query_engine(self, *, clusters_only: bool = False) -> "QueryEngine":
        """Return the engine that answers from the clusters or from the summary, made once."""
        if clusters_only not in self._query_engines:
            from dask_scalable.api.queries import QueryEngine
            from dask_scalable.queries.model_density import ModelDensity

            model_density = ModelDensity(self._clustering, clusters_only)
            reading = self._clustering.settings.reading_keywords()
            self._query_engines[clusters_only] = QueryEngine(
                model_density.density, model_density.intervals, reading, self._clustering
            )
        return self._query_engines[clusters_only]


# Users' pickles name `dask_scalable.api.model._model_of`, so it keeps its module and its name.
def _model_of(content: bytes) -> Model:
    return Model(model_file.from_bytes(content, "The pickled model"))


def _matching_numbers(
    fits: Sequence[Fit[Any]], *, number: int | None, k: int | None, algorithm: str | None
) -> list[int]:
    """Return the numbers of the fits that match all that is not None, or raise if none does."""
    matching = []
    for position, fit in enumerate(fits):
        has_number = number in (None, position)
        # A fit may have fewer clusters than were asked for. Either count picks it.
        has_k = k in (None, fit.candidate.k, len(fit.model))
        has_algorithm = algorithm in (None, fit.candidate.algorithm)
        if has_number and has_k and has_algorithm:
            matching.append(position)
    if not matching:
        choices = [
            f"{position} ({fit.candidate.algorithm}, K={fit.candidate.k})"
            for position, fit in enumerate(fits)
        ]
        raise InputError(
            f"There is no such model. Choose from: {join_names(choices, _MAX_LISTED_MODELS)}; "
            "or make another with refit."
        )
    return matching


class Status:
    """A job after one of its rounds, as handed to `on_round`.

    It stays as it is while the job goes on.
    """

    def __init__(
        self,
        progress: Progress,
        state: ScanState | None,
        files_at: Callable[[ScanState], tuple[SourceFile, ...]],
        stop: Callable[[], None] = lambda: None,
    ) -> None:
        self._progress = progress
        self._state = state
        self._files_at = files_at
        self._stop = stop

    def __repr__(self) -> str:
        document = self.describe()
        return f"<Status: round {document['round']}, {document['rows']:,} rows>"

    def stop(self) -> None:
        """End the job with what has been read."""
        self._stop()

    def model(self) -> Model:
        """Fit the job's models on the rows so far, which takes as long as a refit."""
        from dask_scalable.engine.fitting.fit import fit_partial_scan

        state = self._state
        if state is None or not state.summary.rows:
            raise InputError("The job has no clusters yet. Wait for its first round, or resume it.")
        files = self._files_at(state)
        share = self._share_of_table(state.summary.rows, files)
        return Model(fit_partial_scan(state, files, share))

    def _share_of_table(self, n_rows: int, files: Sequence[SourceFile]) -> float | None:
        """Return the share of the table that `n_rows` are, or None if its size is unknown."""
        if files:
            return share_read(n_rows, files)
        if self._progress.total_rows:
            return min(n_rows / self._progress.total_rows, 1.0)
        return None

    def describe(self) -> dict[str, Any]:
        """Return the rows read, the time left, the energy, buffer use, and how each model moves."""
        from dask_scalable.engine.fitting.status import describe_status

        return describe_status(self._progress, self._state)


def python_run_context(
    n_jobs: int | None,
    storage_options: StorageOptions,
    checkpoint: Place | None = None,
    on_round: OnRound = None,
) -> "RunContext":
    """Return the context of a job that is started from Python: it warns, and shows no progress."""
    from dask_scalable.engine.context import RunContext
    from dask_scalable.engine.running.control import Control
    from dask_scalable.engine.running.executors import ClusterOptions

    def report_round(view: Any) -> None:
        assert on_round is not None
        on_round(Status(control.progress, view.state, view.files_at, control.stop))

    control = Control(on_round=None if on_round is None else report_round)
    location = None if checkpoint is None else Location.of(checkpoint, storage_options)
    return RunContext(control, storage_options, ClusterOptions(n_jobs=n_jobs), location)
