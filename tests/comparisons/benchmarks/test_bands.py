import pandas as pd
import pytest
from helpers import SHARED, shared

import flcm
from flcm.comparisons.benchmarks import bands, suites
from flcm.comparisons.benchmarks.plan import Plan
from flcm.comparisons.designs.real import HALVED_DESIGNS


def test_differences_are_measured_in_both_bands_errors():
    def table(terms, estimate, error):
        frame = pd.DataFrame({"term": terms, "estimate": estimate})
        return frame.assign(lower=frame["estimate"] - 1.96 * error, upper=frame["estimate"] + 1.96 * error)

    first = table(["Intercept", "a", "a", "b"], [99, 9.7, 9.9, 99], 3)
    assert bands.share_beyond(first, table(["Intercept", "a", "a"], 0, 4)) == 0.5


@pytest.mark.parametrize(("name", "n_subjects"), [("pbcseq", 312), ("beijing", 209), ("bike", 183)])
def test_the_subsets(name, n_subjects):
    design = HALVED_DESIGNS[name]
    table = design.subset(flcm.read(shared(design.model.file), design.model.id))
    assert table[design.model.id].nunique() == n_subjects
    assert table[design.model.time].max() <= design.until


def test_one_split_of_real_data(tmp_path):
    with pytest.warns(flcm.DataWarning, match="--data"):
        assert bands.split_halves(Plan(data=tmp_path)).empty
    shared("pbcseq.csv")
    scores = bands.score_halves(HALVED_DESIGNS["pbcseq"], SHARED, 0)
    assert scores["beyond"] < 0.4 and 0.3 < scores["error"] < 1


def test_the_simulated_suites_run():
    assert {"found", "false", "ise", "pointwise", "seconds"} <= set(suites.field(Plan(quick=True)).columns)
    assert bands.few_subjects(Plan(quick=True))["t_width"].item() > 0
