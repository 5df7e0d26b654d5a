"""The engines behind `method`: one a module, each with one record that describes it."""


def __getattr__(name: str) -> object:
    if name != "ENGINES":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .deprecated import ENGINES  # on demand, since the catalogue imports this package's modules

    return ENGINES
