"""The rules for β in d ← -M g + β d. All are the same on a quadratic with exact line searches."""

from collections.abc import Callable
from typing import NamedTuple


class Products(NamedTuple):
    """g is the new gradient, g₀ the one before, y = g - g₀, and d the direction between them."""

    gg: float  # g·Mg
    gg0: float  # g₀·Mg₀
    gy: float  # g·My
    dg: float
    dg0: float
    dd: float  # d·M⁻¹d


def fletcher_reeves(p: Products) -> float:
    return p.gg / p.gg0


def polak_ribiere(p: Products) -> float:
    return p.gy / p.gg0


def polak_ribiere_plus(p: Products) -> float:
    return max(polak_ribiere(p), 0.0)


def hestenes_stiefel(p: Products) -> float:
    return p.gy / (p.dg - p.dg0)


def dai_yuan(p: Products) -> float:
    return p.gg / (p.dg - p.dg0)


def hager_zhang(p: Products) -> float:
    """With the lower bound of their 2013 paper, which does not depend on the scale of f."""
    dy, yy = p.dg - p.dg0, 2 * p.gy - p.gg + p.gg0
    return max((p.gy - 2 * yy * (p.dg / dy)) / dy, 0.4 * p.dg0 / p.dd)


RULES: dict[str, Callable[[Products], float]] = {
    rule.__name__.replace("_", "-"): rule
    for rule in (fletcher_reeves, polak_ribiere, polak_ribiere_plus, hestenes_stiefel, dai_yuan, hager_zhang)
}
