"""A study with its network, as the plain values that a result file holds."""

from typing import Any

from vscopf.core.study import Study
from vscopf.formats.catalogue import FAMILIES
from vscopf.study.edits import edits_from_plain, edits_to_plain
from vscopf.study.keys.apply import build_study, settings_of


def study_document(study: Study) -> dict[str, Any]:
    """A study complete in itself: its settings, its network in the family that it came in, and any edits."""
    network = study.as_read
    source = FAMILIES[network.family].to_plain(network.source)
    document = {"name": study.name, "settings": settings_of(study), "origin": network.origin, network.family: source}
    return document | ({"edits": edits_to_plain(study.edits)} if study.edits else {})


def study_from_document(document: dict[str, Any], where: str) -> Study:
    """The inverse of `study_document`."""
    name = next((name for name in FAMILIES if name in document), "matpower")
    source = FAMILIES[name].from_plain(document[name], where)
    network = FAMILIES[name].network(source, document["origin"])
    edits = edits_from_plain(document.get("edits", ()), network, where)
    return build_study(network, document["settings"], document["name"], edits=edits)
