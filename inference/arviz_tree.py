"""A `DataTree` whose posterior the plots of ArviZ 1.x can draw with their default arguments.

Those plots give every value of every variable a panel, and refuse more than 40. A posterior of functions has hundreds.
So where a plot names no variables and no coordinates, it is handed the few scalar summaries. Everything else, and
every plot that names what it wants, sees all the variables.
"""

from typing import Any

import xarray

_SUMMARIES = "average_effect", "sigma", "dof", "dispersion", "eigenvalue"


class _Plottable(xarray.Dataset):
    __slots__ = ()

    def sel(self, indexers: Any = None, *others: Any, **named: Any) -> Any:
        """The plots end by selecting their `coords`, which by default are an empty dictionary."""
        chosen = super().sel(indexers, *others, **named)
        whole = {"beta", "included"} <= set(self.data_vars)
        return chosen[[name for name in _SUMMARIES if name in chosen]] if whole and indexers == {} else chosen


class _Posterior(xarray.DataTree):
    __slots__ = ()

    @property
    def dataset(self) -> Any:
        """The node's variables."""
        plain = self.to_dataset()
        return _Plottable(plain.data_vars, plain.coords, plain.attrs)

    @dataset.setter
    def dataset(self, data: Any) -> None:
        vars(xarray.DataTree)["dataset"].fset(self, data)


def tree_of(groups: dict[str, xarray.Dataset]) -> xarray.DataTree:
    """A node for each group."""
    nodes = {name: (_Posterior if name == "posterior" else xarray.DataTree)(data) for name, data in groups.items()}
    return xarray.DataTree(children=nodes)
