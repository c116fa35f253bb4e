"""Every kind of price beside solving again, on random studies in which the margin or an outage binds."""

from itertools import count, islice

import numpy as np
from experiments.prices import AGREES, binding_study, compared

from benchmarks.common import table

STUDIES = 60


def main() -> None:
    results = list(islice(filter(None, map(binding_study, count())), STUDIES))
    found = [(result, price) for result in results for price in compared(result, np.random.default_rng(0))]
    rows = []
    for kind in sorted({price.kind for _, price in found}):
        own = [price for _, price in found if price.kind == kind]
        agree, kinks = sum(price.error <= AGREES for price in own), sum(price.at_a_kink for price in own)
        rows.append((kind, len(own), sum(price.claimed != 0 for price in own), agree, kinks, len(own) - agree - kinks))
    table(
        f"Prices on {len(results)} random studies",
        ("kind", "compared", "not zero", "within 1%", "at a kink", "neither"),
        rows,
    )
    others = [
        (result.study.name, *price[:5]) for result, price in found if not (price.error <= AGREES or price.at_a_kink)
    ]
    table("Those that are neither", ("study", "kind", "at", "price", "from below", "from above"), others)
