"""The quick quantiles and envelopes, against plain searches."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from flcm.inference.posterior import _envelope_tail, _lower_quantile


@given(st.integers(0, 999), st.integers(1, 6), st.sampled_from([1.0, 0.9, 0.3]), st.sampled_from([0.001, 0.025, 0.2]))
def test_a_mixtures_quantile_has_the_chance_below_it(seed, count, inside, tail):
    rng = np.random.default_rng(seed)
    share, mean, sd = (
        inside * rng.dirichlet(np.ones(count)),
        rng.normal(0, 5, (count, 9)),
        rng.lognormal(0, 2, (count, 9)),
    )
    found = _lower_quantile(share, mean, sd, tail)
    below = share @ stats.norm.cdf(found, mean, sd) + (1 - inside) * (found > 0)
    assert (below <= tail * 1.001).all() and (below + (1 - inside) * (found == 0) >= tail * 0.999).all()


@given(st.integers(0, 999), st.sampled_from([1.0, 0.97, 0.4]))
def test_the_envelope_is_the_narrowest_that_holds_the_curves(seed, inside):
    rng, n = np.random.default_rng(seed), 1000
    curves = (1 + rng.normal(size=(12, n)).cumsum(axis=0)) * (rng.random(n) < inside)
    ranked, left_out = np.sort(curves), round(_envelope_tail(curves, 0.9) * n - 0.5)
    held = [
        ((ranked[:, [k]] <= curves) & (curves <= ranked[:, [-1 - k]])).all(axis=0).mean()
        for k in (left_out, left_out + 1)
    ]
    assert held[0] >= 0.9 >= held[1]
