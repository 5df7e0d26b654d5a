import numpy as np
from helpers import quietly

import flcm


def test_each_term_knows_its_predictors_its_form_and_its_pool():
    data = flcm.simulate("within-between", 30, n_predictors=3).data
    data["site"] = np.array(["a", "b", "c"])[np.arange(len(data)) % 3]
    fit = quietly(flcm.fit, "y ~ x1 + mean(x1) + site + lag(x2) + exp(x2):x3 + mean(x3) | t", data, between=False)
    assert {name: term[1:6] for name, term in fit.model.design.terms.items()} == {
        "Intercept": (["Intercept"], (), "intercept", "predictors", ()),
        "x1": (["x1"], ("x1",), "now", "predictors", ()),
        "site": (["site[T.b]", "site[T.c]"], ("site",), "now", "predictors", ()),
        "lag(x2)": (["lag(x2)"], ("x2",), "past", "predictors", ()),
        "mean(x3)": (["mean(x3)"], ("x3",), "mean", "predictors", ()),
        "exp(x2):x3": (["exp(x2):x3"], ("x2", "x3"), "now", "predictors", ()),
        "mean(x1)": (["mean(x1)"], ("x1",), "mean", "means", ("x1",)),
    }
    pools = dict(zip(fit.model.design.terms, fit.problem.prior(0.0).coefficients.pool, strict=True))
    assert (pools["Intercept"], pools["x1"], pools["mean(x1)"]) == (-1, 0, 1)
