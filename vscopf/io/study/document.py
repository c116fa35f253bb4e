"""A study with its network, as the plain values that a result file holds."""

from typing import Any

from vscopf.io.matpower import case_files
from vscopf.io.matpower.case import Case
from vscopf.io.matpower.from_case import network_from_case
from vscopf.io.study.settings import build_study
from vscopf.model.study import Study


def study_document(study: Study) -> dict[str, Any]:
    """A study complete in itself: its settings, and its network in the format that it came in."""
    source, document = study.as_read.source, {"name": study.name, "settings": study.settings}
    if isinstance(source, Case):
        return document | {"origin": study.as_read.origin, "matpower": case_files.case_to_dict(source)}
    from vscopf.io.pandapower.net_files import net_to_text

    return document | {"origin": study.as_read.origin, "pandapower": net_to_text(source)}


def study_from_document(document: dict[str, Any], where: str) -> Study:
    """The inverse of `study_document`."""
    if "matpower" in document:
        network = network_from_case(case_files.case_from_dict(document["matpower"], where), document["origin"])
    else:
        from vscopf.io.pandapower.from_net import network_from_net
        from vscopf.io.pandapower.net_files import net_from_text

        network = network_from_net(net_from_text(document["pandapower"], where), document["origin"])
    return build_study(network, document["settings"], document["name"])
