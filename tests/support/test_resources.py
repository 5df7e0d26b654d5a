import threading

import numpy as np
import pandas as pd
import pytest
import threadpoolctl

import flcm
from flcm.support import limits

DATA = flcm.simulate(n_subjects=10, n_predictors=3).data


@pytest.mark.parametrize(
    ("formula", "options", "said"),
    [
        ("y ~ x1 | t", {"n_basis": 50_000}, "n_basis|n-basis"),
        ("y ~ bs(x1, df=10000) | t", {}, "limit of 200"),
        ("y ~ poly(x1, 5000) | t", {}, "limit of 200"),
        ("y ~ (.)**2 | t", {}, "limit of 50,000"),
        ("y ~ (.) * (.) | t", {}, "limit of 50,000"),
    ],
)
def test_a_request_past_a_limit_is_refused(formula, options, said, monkeypatch):
    monkeypatch.setattr(limits, "total_memory", lambda: 4e9)
    more = pd.DataFrame(np.random.default_rng(0).normal(size=(len(DATA), 400))).add_prefix("z")
    with pytest.raises(flcm.DataError, match=said):
        flcm.fit(formula, DATA.join(more), **options)


def test_fits_that_overlap_in_threads_leave_blas_as_it_was():
    def sizes():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]

    flcm.fit("y ~ . | t", DATA)
    with threadpoolctl.threadpool_limits(2):
        before = sizes()
        for _ in range(3):
            threads = [threading.Thread(target=flcm.fit, args=("y ~ . | t", DATA)) for _ in range(4)]
            for step in (threading.Thread.start, threading.Thread.join):
                for thread in threads:
                    step(thread)
            assert sizes() == before
