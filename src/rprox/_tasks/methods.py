"""The `method` argument of the one-call problems."""


def choose(method: str | None, default: str, *others: str) -> str:
    """Return the short name of the method that a one-call problem was asked for."""
    if method is None:
        return default
    long_names = {
        "cyclic_proximal_point": "cppa",
        "proximal_bundle": "bundle",
        "subgradient_descent": "subgradient",
    }
    name = long_names.get(method, method)
    if name != default and name not in others:
        raise ValueError(f"method must be one of {sorted({default, *others})}, not {method!r}")
    return name
