"""The answers to the bundled studies, and seeded histories of the algorithms, from the vscopf that is imported.

They are pinned as the surface is: see `surface.py`.
"""

from surface import ROOT, as_json

import vscopf

STUDIES = sorted(path.stem for path in (ROOT / "data").glob("*.toml"))


def answer(study):
    """Of the default search, and the margin of the network as it is given."""
    result = vscopf.solve(study)
    return {
        "cost": result.cost,
        "margin": result.margin,
        "p_mw": result.dispatch.p_mw.tolist(),
        "margin as given": vscopf.margin(study).margin,
    }


def history(algorithm, rule):
    """Every fifth generation of a search on the paper's problem."""
    table = vscopf.solve("ieee30-paper", algorithm, 2000, seed=7, rule=rule).history
    return {column: table[column].iloc[::5].tolist() for column in table if " " not in column}


def runs():
    return [(algorithm, rule) for algorithm in vscopf.search.ALGORITHMS for rule in vscopf.search.RULES]


if __name__ == "__main__":
    print(as_json({study: answer(study) for study in STUDIES} | {" ".join(run): history(*run) for run in runs()}))
