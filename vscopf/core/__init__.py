"""The problem of Nakawiro and Erlich's paper, and nothing else. Numbers in brackets are its equations.

Read in this order:

    problem     `Problem.evaluate`, which is the method: settings, power flow, cost, limits, margin
    controls    what the search sets
    terms       what it minimises, with the cost curves in `costs`
    limits      what must hold, with the limited figures in `quantities`
    engine      the three calls that solve the power flows, and return `points`
    equations   the same problem for the solvers that use derivatives, written into a `program`

The others are the data: `study`, with its `network`, `devices`, `outages` and `uncertainty`.
Power is per unit and angles are in radians, unless a name has another unit in it, as `p_mw` has.
"""
