"""The largest model that neurodec takes. Each limit is checked before the memory is taken."""

from neurodec.errors import NeurodecError

LIMITS = {
    "nodes": 5_000,
    "edges": 50_000,
    "levels of nesting": 16,
    "neurons": 10_000_000,
    "values in a step": 50_000_000,
    "weights": 100_000_000,
    "stored numbers": 200_000_000,
    "steps of delay": 10_000,
    "delayed values": 100_000_000,
}


def check_limit(what: str, count: float, where: str) -> None:
    if count > LIMITS[what]:
        raise NeurodecError(
            f"{where} takes the model to {count:,.0f} {what}, and the limit is {LIMITS[what]:,}. "
            "Check that the model is the one that you meant, or split it."
        )
