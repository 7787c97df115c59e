"""The growth of the mixture: components that rest, and rare groups."""

from dataclasses import replace

import numpy as np
import pytest

import dask_scalable
from benchmarks.workloads.known_k import Case
from dask_scalable.models.training import TrainingSet
from dask_scalable.selection.evidence.evidence import Evidence
from dask_scalable.selection.growth.resting import ActivePart
from dask_scalable.selection.growth.rounds import MixtureGrower
from dask_scalable.selection.tiles.tiling import Tiler


def evidence_and_grower(table):
    clustering = dask_scalable.fit(table, k=1)._clustering
    settings = clustering.settings
    data = TrainingSet(clustering.scan.summary, clustering.space, settings.model)
    drawn = Evidence.draw(data, max_rows=16_000, may_flatten=False)
    evidence = drawn.all_rows
    prior = replace(drawn.prior, shrinkage=None)
    tiler = Tiler(settings.selection, np.ones(table.num_columns), evidence.resolution)
    return evidence, MixtureGrower(evidence, prior, tiler, settings.selection, most=100, seed=0)


@pytest.mark.parametrize("kind", ["mixed", "gaps"])
def test_the_active_part_keeps_its_rows_as_they_were(kind):
    evidence, grower = evidence_and_grower(Case(kind, 4, 10, 2000, seed=0).table(2000))
    grower.grow()
    model = grower.model
    label = model.classify(evidence.points).label
    is_resting = np.arange(len(model)) % 2 == 0
    active = ActivePart(np.arange(len(model)), model, evidence, label).without(is_resting)

    is_active_row = ~is_resting[label]
    np.testing.assert_array_equal(active.components[active.label], label[is_active_row])
    np.testing.assert_allclose(
        model.classify(active.evidence.points).log_density,
        model.classify(evidence.points).log_density[is_active_row],
    )
    put_back = active.replaced_in(model, active.model)
    np.testing.assert_allclose(np.sort(put_back.weights), np.sort(model.weights))


def test_components_rest_until_a_last_round_tries_them_all(monkeypatch):
    _, grower = evidence_and_grower(Case("unequal", 20, 12, 6000, seed=0).table(6000))
    n_tested = []
    test = grower.test

    def counting_test(evidence, label, model):
        n_tested.append(len(model))
        return test(evidence, label, model)

    monkeypatch.setattr(grower, "test", counting_test)
    grower.grow()
    assert n_tested[-1] == len(grower.model) == 20
    assert n_tested[-2] < 10


def test_far_rows_of_several_clusters_are_no_rare_group():
    evidence, grower = evidence_and_grower(Case("round", 24, 100, 12_000, seed=0).table(12_000))
    grower.grow()
    assert not grower.add_rare_groups(evidence)
