import logging

import pytest
from pytest import approx

from netab_spark.config.load import load_config
from netab_spark.scorecard.jobs import open_experiment
from netab_spark.units.surroundings import get_surroundings
from tests.support.lab import Y, write_csv


@pytest.mark.slow
def test_experiments_share_surroundings_whatever_their_segments_and_never_evict_each_other(lab, caplog):
    def near_a1(table, segments):
        """The mean age of a1's neighbours, standardized, and whether the edges were read for it."""
        lab.config["tables"]["covariates"], lab.config["segments"] = table, segments
        caplog.clear()
        with open_experiment(load_config(lab.path), writable=True) as experiment:
            stored = get_surroundings(experiment.profile, [experiment.covariates.averaged], experiment.store)
            return stored.frame.where("unit_id = 'a1'").first().near_x_0, "averaging over" in caplog.text

    # Half of the units are 20 and half are 40, so they stand at -1 and 1. The only neighbour of a1 is a2.
    for table, young in (("ages.csv", "ab"), ("others.csv", "cd")):
        rows = [(unit, 20 if unit[0] in young else 40, unit[1]) for unit in Y]
        write_csv(lab.folder / table, "unit_id,age,place", rows)
    lab.config["network"]["covariates"] = ["age"]
    caplog.set_level(logging.INFO, "netab_spark")
    assert near_a1("ages.csv", []) == (approx(-1), True)
    assert near_a1("others.csv", []) == (approx(1), True)
    assert near_a1("ages.csv", ["place"]) == (approx(-1), False)
