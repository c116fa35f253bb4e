"""The sections of a RAW file and the fields of their records, by revision. The names are the format's own.

A field is written NAME, or NAME=default if it may be left out. `#` marks a whole number and `$` text, and `[31-]` or
`[-34]` the revisions that have it. `fields.toml` says which of them are used.
"""

import re
from functools import cache
from typing import Any, NamedTuple

from vscopf.formats.accounts import Account

OLDEST, NEWEST = 29, 35
ACCOUNT = Account(__file__)


def _optional(names: str) -> str:
    return " ".join(f"{name}=0" for name in names.split())


_SECTIONS = """bus, load, fixed shunt[31-], generator, branch, switching device[34-], transformer, area,
    two-terminal DC line, VSC DC line, switched shunt[-30], impedance correction, multi-terminal DC line,
    multi-section line, zone, transfer, owner, FACTS device, switched shunt[31-], GNE device[32-],
    induction machine[33-], substation[34-]"""
_RATES = "RATEA=0 RATEB=0 RATEC=0 " + " ".join(f"RATE{k}[34-]=0" for k in range(4, 13))
_OWNERS = " ".join(f"O{k}=0 F{k}=0" for k in range(1, 5))
_BLOCKS = " ".join(f"#S{k}[35-]=1 #N{k}=0 B{k}=0" for k in range(1, 9))
_DUMMIES = " ".join(f"#DUM{k}=0" for k in range(1, 10))
_FIELDS = {
    "header": "#IC=0 SBASE=100 #REV=0 XFRRAT=0 NXFRAT=0 BASFRQ=0",
    "bus": """#I $NAME= BASKV=0 #IDE=1 GL[-30]=0 BL[-30]=0 #AREA=1 #ZONE=1 OWNER[31-]=1 VM=1 VA=0 OWNER[-30]=1
        NVHI[33-]=1.1 NVLO[33-]=0.9 EVHI[33-]=1.1 EVLO[33-]=0.9""",
    "load": """#I $ID=1 #STATUS=1 #AREA=0 #ZONE=0 PL=0 QL=0 IP=0 IQ=0 YP=0 YQ=0 OWNER=0 SCALE[31-]=1 INTRPT[33-]=0
        DGENP[34-]=0 DGENQ[34-]=0 DGENF[34-]=0 $LOADTYPE[35-]=""",
    "fixed shunt": "#I $ID=1 #STATUS=1 GL=0 BL=0",
    "generator": f"""#I $ID=1 PG=0 QG=0 QT=9999 QB=-9999 VS=1 #IREG=0 NREG[35-]=0 MBASE=0 ZR=0 ZX=1 RT=0 XT=0 GTAP=1
        #STAT=1 RMPCT=100 PT=9999 PB=-9999 BASLOD[35-]=0 {_OWNERS} #WMOD[31-]=0 WPF[31-]=1 NREG[34-34]=0""",
    "branch": f"#I #J $CKT=1 R=0 X B=0 $NAME[34-]= {_RATES} GI=0 BI=0 GJ=0 BJ=0 #ST=1 MET[31-]=1 LEN=0 {_OWNERS}",
    "switching device": f"#I #J $CKT=1 X=0 {_RATES} #STAT=1 NSTAT=1 MET=1 STYPE=1 $NAME=",
    "transformer": f"""#I #J #K=0 $CKT=1 #CW=1 #CZ=1 #CM=1 MAG1=0 MAG2=0 NMETR=2 $NAME= #STAT=1 {_OWNERS}
        $VECGRP[33-]= #ZCOD[34-]=0""",
    "impedances": "R12=0 X12 SBASE12=0 R23=0 X23=nan SBASE23=0 R31=0 X31=nan SBASE31=0 VMSTAR=1 ANSTAR=0",
    "winding": f"""WINDV=nan NOMV=0 ANG=0 {_RATES} #COD=0 #CONT=0 NOD[35-]=0 RMA=nan RMI=nan VMA=1.1 VMI=0.9 #NTP=33
        #TAB=0 CR=0 CX=0 CNXA[32-]=0 NOD[34-34]=0""",
    "area": "#I ISW=0 PDES=0 PTOL=10 $ARNAME=",
    "two-terminal DC line": """$NAME #MDC=0 RDC=0 SETVL=0 VSCHD=0 VCMOD=0 RCOMP=0 DELTI=0 $METER=I DCVMIN=0 CCCITMX=20
        CCCACC=1""",
    "converter": """#IP #NB=1 ANMX=90 ANMN=0 RC=0 XC=0 EBAS=0 TR=1 TAP=1 TMX=1.5 TMN=0.51 STP=0 IC=0 ND[35-]=0 IF=0 IT=0
        $ID=1 XCAP=0 ND[34-34]=0""",
    "VSC DC line": f"$NAME #MDC=1 RDC=0 {_OWNERS}",
    "VSC converter": """#IBUS #TYPE=1 #MODE=1 DCSET=0 ACSET=1 ALOSS=0 BLOSS=0 MINLOSS=0 SMAX=0 IMAX=0 PWF=1 MAXQ=9999
        MINQ=-9999 #REMOT=0 NREG[35-]=0 RMPCT=100 NREG[34-34]=0""",
    "multi-terminal DC line": "$NAME #NCONV #NDCBS #NDCLN #MDC=0 VCONV=0 VCMOD=0 VCONVN=0",
    "multi-terminal converter": "#IB "
    + _optional("N ANGMX ANGMN RC XC EBAS TR TAP TPMX TPMN TSTP SETVL DCPF MARG CNVCOD"),
    "DC bus": _optional("IDC IB AREA ZONE DCNAME IDC2 RGRND OWNER"),
    "DC link": _optional("IDC JDC DCCKT MET[31-] RDC LDC"),
    "multi-section line": f"#I #J $ID=&1 MET[31-]=1 {_DUMMIES}",
    "zone": "#I $ZONAME=",
    "transfer": _optional("ARFROM ARTO TRID PTRAN"),
    "owner": _optional("I OWNAME"),
    "FACTS device": """$NAME #I #J=0 #MODE=1 PDES=0 QDES=0 VSET=1 SHMX=9999 TRMX=9999 VTMN=0.9 VTMX=1.1 VSMX=1 IMX=0
        LINX=0.05 RMPCT[30-]=100 OWNER=1 SET1=0 SET2=0 VSREF=0 #REMOT[31-]=0 NREG[35-]=0 $MNAME[31-]= NREG[34-34]=0""",
    "switched shunt": f"""#I $ID[35-]=1 #MODSW=1 ADJM[32-]=0 #STAT[32-]=1 VSWHI=1 VSWLO=1 #SWREM=0 NREG[35-]=0
        RMPCT[30-]=100 $RMIDNT= BINIT=0 {_BLOCKS} NREG[34-34]=0""",
    "GNE device": "$NAME $MODEL #NTERM=1",
    "induction machine": f"""#I $ID=1 #STAT=1 SCODE=1 DCODE=2 AREA=0 ZONE=0 OWNER=0 TCODE=1 BCODE=1 MBASE=0 RATEKV=0
        PCODE=1 PSET=0 {_optional("H A B D E RA XA XM R1 X1 R2 X2 X3 E1 SE1 E2 SE2 IA1 IA2 XAMULT")}""",
    "substation": "#IS $NAME= LATI=0 LONG=0 SRG=0",
    "node": "#NI $NAME= #I #STATUS=1 VM=1 VA=0",
    "node switch": "#NI #NJ $CKT=1 $NAME= TYPE=1 #STATUS=1 NSTAT=1 X=0 RATEA=0 RATEB=0 RATEC=0",
    "terminal": "#I #NI " + _optional("TYPE J K ID"),
}
# What the whole numbers that are codes may be: by field, or by kind of record and field.
CODES: dict[Any, range] = {
    **dict.fromkeys(("STATUS", "ST", "STAT", "ZCOD"), range(2)),
    **dict.fromkeys(("CW", "CZ"), range(4)),  # some programs write 0 for the default
    **{"IDE": range(1, 5), "CM": range(3), "MDC": range(3), "WMOD": range(5), "MODSW": range(7), "COD": range(-5, 6)},
    **{"NTP": range(10_000), ("transformer", "STAT"): range(5), ("node switch", "STATUS"): range(3)},
    **{("switching device", "STAT"): range(3), ("FACTS device", "MODE"): range(9), ("VSC converter", "TYPE"): range(3)},
    **{f"N{k}": range(1000) for k in range(1, 9)},
}
_ENTRY = re.compile(r"([#$]?)([^\[=]+)(?:\[(\d*)-(\d*)\])?(?:=(.*))?")


class Field(NamedTuple):
    """One field of a kind of record."""

    name: str
    type: type
    default: float | str | None  # None if it must be given
    present: bool  # in this revision; else it always has its default
    is_used: bool = True  # or else it may hold anything


def _entry(text: str, revision: int) -> Field:
    match = _ENTRY.fullmatch(text)
    assert match
    mark, name, first, last, default = match.groups()
    kind = {"#": int, "$": str, "": float}[mark]
    return Field(name, kind, None if default is None else kind(default), int(first or 0) <= revision <= int(last or 99))


@cache
def fields(record: str, revision: int) -> list[Field]:
    """In their order on the line."""
    used = ACCOUNT.fields(record, "used")
    entries = (_entry(text, revision) for text in _FIELDS.get(record, "").split())
    return [entry._replace(is_used=entry.name in used) for entry in entries]


def sections(revision: int) -> list[str]:
    """In their order in the file."""
    return [each.name for text in _SECTIONS.split(",") if (each := _entry(text.strip(), revision)).present]
