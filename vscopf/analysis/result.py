"""What `solve` returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vscopf._util.budget import Cutoff
from vscopf._util.display import Report
from vscopf._util.output import FileKind, Output
from vscopf.analysis.best_point import BestPoint
from vscopf.analysis.saved import INTERRUPTED_RESULT, RESULT, read_fields, result_text
from vscopf.analysis.stability.margin import Margin, margin
from vscopf.analysis.stability.origin import Origin
from vscopf.formats import catalogue
from vscopf.report.result import in_brief, in_full
from vscopf.study.document import study_document
from vscopf.study.keys.fields import Fields
from vscopf.study.keys.security import SECURITY_KEYS

if TYPE_CHECKING:
    from pandapower import pandapowerNet


@dataclass(frozen=True, eq=False, repr=False)
class Result(BestPoint):
    """The best point that a search found. If it is not `feasible`, the tables describe the least violating one."""

    def retest(self, **security: Any) -> Margin:
        """This solution against other outages or limits after them, as in `result.retest(secure=True)`.

        The keywords are a study's `outages`, `skip`, `secure` and `after_outage`. Nothing is solved again.
        """
        Fields(security, "retest", SECURITY_KEYS)  # refuses any other key, which could change the point itself
        return margin(self, **security)

    def to_pandapower(self) -> "pandapowerNet":
        """A new net at this solution, ready for `runpp`."""
        return catalogue.solved_net(self.study, self.solved_point()).net

    def export(self, path: str | os.PathLike) -> None:
        """Write the solved network: a MATPOWER case for `.m`, pandapower JSON for `.json`."""
        catalogue.export(self.study, self.solved_point(), export_output(self, Path(path)))

    def save(self, path: str | os.PathLike) -> None:
        """Write everything, the study and its network included, as JSON for `load_result`."""
        output = result_output(self, Path(path))
        output.check()
        output.write(result_text(vars(self), study_document(self.study), output.path))

    @property
    def details(self) -> Report:
        """The report in full, with the search, the bound, the prices, and more tables."""
        return in_full(self)

    def __repr__(self) -> str:
        return repr(in_brief(self))

    def _repr_html_(self) -> str:
        return in_brief(self)._repr_html_()


def result_output(result: Result, path: Path) -> Output:
    """That of an interrupted search never replaces a finished one."""
    return Output(path, INTERRUPTED_RESULT if result.stop == Cutoff.INTERRUPTED else RESULT, result.study.sources)


def export_output(result: Result, path: Path) -> Output:
    """A network does not say how its search ended, so that of an interrupted one replaces none."""
    output = catalogue.export_output(result.study, path)
    if result.stop != Cutoff.INTERRUPTED:
        return output
    return output._replace(kind=FileKind(lambda _: False, "stays as it is, since this search was interrupted"))


def load_result(path: str | os.PathLike) -> Result:
    """A result written by `Result.save` or `vscopf solve --out`."""
    return restored(read_fields(Path(path)))


def without_study(result: Result) -> dict[str, Any]:
    """A result's other fields. The study is slow to send between processes."""
    fields = {name: getattr(result, name) for name in Result.__dataclass_fields__ if name != "study"}
    return fields | {"stability": result.stability and replace(result.stability, origin=None)}


def restored(fields: Mapping[str, Any]) -> Result:
    """From the fields in a file, or from those of `without_study` and the study."""
    study, stability = fields["study"], fields["stability"]
    origin = Origin(study, fields["point"], dispatched=True, q_limits=True)
    return Result(**{**fields, "stability": stability and replace(stability, origin=origin)})
