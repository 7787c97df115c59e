"""Telling users of settings that they gave, and that can have no effect."""

from collections.abc import Iterable, Iterator, Sequence

from dask_scalable.notes import Note
from dask_scalable.settings.declaration import Section
from dask_scalable.settings.groups import ModelSettings, ScanSettings, names_in
from dask_scalable.settings.resolution import Settings

# Some settings' names, and the words that say why they do nothing.
Idle = tuple[Sequence[str], str]


def idle_notes(settings: Settings, among: Iterable[str], *, is_text: bool = True) -> list[Note]:
    """Return a note for each setting `among` these that was given in vain.

    `is_text` says whether the source is CSV. Giving a default is the same as giving nothing.
    """
    given = settings.non_default(name for name in among if name in settings.given)
    idle = [*_idle_for_models(settings.model), *_idle_for_scan(settings.scan)]
    if not is_text:
        idle.append((names_in(Section.CSV), "except on CSV"))
    return [
        Note.of("no_effect", name, why) for names, why in idle for name in names if name in given
    ]


def _idle_for_models(model: ModelSettings) -> Iterator[Idle]:
    if model.k:
        yield names_in(Section.CHOICE), "when <<k>> is given"
    if not model.has_mixture:
        yield ["covariance", "variance_floor", "reg_covar"], "without <<algorithm=em>>"
    elif model.reg_covar is not None:
        yield ["variance_floor"], "beside <<reg_covar>>"
    if model.ignores_units:
        yield ["column_weights"], "on the numbers of a mixture, which has no unit"


def _idle_for_scan(scan: ScanSettings) -> Iterator[Idle]:
    """Give the settings of each stop rule and compression rule that is not in use."""
    if scan.stop == "never":
        yield ["tolerance", "window", "stop_when"], "without <<stop>>"
    if scan.primary != "mahalanobis":
        yield ["primary_share"], "without <<primary=mahalanobis>>"
    if scan.primary != "confidence":
        yield ["confidence"], "without <<primary=confidence>>"
    if scan.primary != "radius":
        yield ["radius"], "without <<primary=radius>>"
    if scan.secondary != "density":
        yield (
            ["density_tolerance", "min_cell_rows", "rows_per_cell"],
            "without <<secondary=density>>",
        )
