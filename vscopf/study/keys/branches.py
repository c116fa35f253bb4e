"""The branch that a key names."""

from vscopf.core.network import Network, bus_pair


def branch_rows(network: Network, name: str, where: str) -> list[int]:
    """The rows of the one element called '6-9', 'line 4', or as a planner does: '6-9 2'."""
    if bus_pair(name) or name in network.branch_ids:
        return network.find_branch(name, where)
    from vscopf.formats.names import PlannersNames

    return PlannersNames(network).branch(name, where) or network.find_branch(name, where)
