from dataclasses import replace

import numpy as np
from helpers import quietly

import flcm
from flcm.models.families.catalogue import FAMILIES
from flcm.models.parameters import Parameter


def test_a_family_can_have_as_many_parameters_as_the_data_have_values(monkeypatch, tmp_path):
    """Here the dispersion is their mean, so that only the number is new."""
    plain = FAMILIES["negative_binomial"]

    def parameters(values):
        return tuple(Parameter(f"at {value:g}", "log", width=0.5) for value in values)

    def averaged(function):
        return lambda rows, eta, phi, *rest: function(rows, eta, phi.mean(keepdims=True), *rest)

    functions = {name: averaged(getattr(plain, name)) for name in ("log_density", "cdf", "draw")}
    monkeypatch.setitem(FAMILIES, "negative_binomial", replace(plain, parameters=parameters, **functions))
    data = flcm.simulate("overdispersed", 12, n_predictors=2).data
    data["y"] = np.minimum(data["y"], 2)
    fit = quietly(flcm.fit, "y ~ x1 | t", data, family="negative_binomial", n_basis=4)
    fit.save(tmp_path / "fit.nc", data=False)
    assert list(fit.family_parameters) == ["at 0", "at 1", "at 2"]
    assert max(fit.family_parameters.values()) < 1  # the cut counts vary less than the prior's centre says
    assert flcm.load(tmp_path / "fit.nc").family_parameters == fit.family_parameters
