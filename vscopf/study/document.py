"""A recipe as the plain values that a result file holds."""

from typing import Any

from vscopf.formats.catalogue import FAMILIES
from vscopf.study.edits import edits_from_plain, edits_to_plain
from vscopf.study.recipe import Recipe


def recipe_document(recipe: Recipe) -> dict[str, Any]:
    """A study complete in itself: its keys, its network in the family that it came in, and any edits."""
    network = recipe.source
    document: dict[str, Any] = {"name": recipe.name, "settings": recipe.all_keys, "origin": network.origin}
    document[network.family] = FAMILIES[network.family].to_plain(network.source)
    if recipe.effective_edits:
        document["edits"] = edits_to_plain(recipe.effective_edits)
    return document


def recipe_from_document(document: dict[str, Any], where: str) -> Recipe:
    """The inverse of `recipe_document`."""
    name = next((name for name in FAMILIES if name in document), "matpower")
    source = FAMILIES[name].from_plain(document[name], where)
    network = FAMILIES[name].network(source, document["origin"])
    edits = edits_from_plain(document.get("edits", ()), network, where)
    return Recipe(network, document["settings"], document["name"], edits=edits)
