"""What the force fields call residues and atoms."""

import re

_AMINO_ACIDS = {
    **dict.fromkeys(["ALA", "ASN", "GLY", "ILE", "LEU", "MET", "PHE", "PRO", "SER", "THR", "TRP", "VAL"], ""),
    "ARG": "ARGN ARN",
    "ASP": "ASH ASPH ASPP AS4",
    "CYS": "CYX CYM CYS1 CYS2 CYSH CYN",
    "GLN": "QLN",
    "GLU": "GLH GLUH GLUP GL4",
    "HIS": "HID HIE HIP HSD HSE HSP HIH HISA HISB HISD HISE HISH HISP HIS1 HIS2",
    "LYS": "LYN LYP LSN LYSH LYSN",
    "TYR": "TYM",
}
_CAPS = {"ACE": "", "FOR": "", "NME": "NMA NAC CT3", "NH2": "NHE CT2"}
_BASES = {"A": "ADE", "C": "CYT", "G": "GUA", "T": "THY", "U": "URA"}
_PARENTS = {
    variant: parent
    for parent, variants in (_AMINO_ACIDS | _CAPS | _BASES).items()
    for variant in [parent, *variants.split()]
}
_PARENTS |= {end + name: parent for name, parent in _PARENTS.items() if parent in _AMINO_ACIDS for end in "NC"}
_PARENTS |= {sugar + base + end: base for base in _BASES for sugar in ("", "D", "R") for end in ("", "3", "5", "N")}

OPENING_CAPS, CLOSING_CAPS = ("ACE", "FOR"), ("NME", "NH2")
# The last line is Martini's.
_WATER = re.compile(
    r"HOH|H2O|HHO|OHH|OH2|DOD|WAT|SOL|TIP[2-5]?P?|T[3-5]P|TP[345]|T4E|SPCE?|OPC3?|HO[45]|SWM[46]"
    r"|W|PW|WF|WN|SW|TW"
)
_SALT = {"SOD": "Na", "POT": "K", "CLA": "Cl", "LIT": "Li", "CES": "Cs", "RUB": "Rb", "IOD": "I", "CAL": "Ca"}
_SALT |= {symbol.upper(): symbol for symbol in ("Na", "K", "Cl", "Li", "Rb", "Cs", "Br", "F", "Mg")} | {"ION": ""}
_MEDIA = re.compile(
    "|".join(
        [
            r"[DPSL][ABDEGILMOPSUVXY]P[ACEGIS]\d*|[A-Z]{2}P[AIG][1-9]\d|POP[1-7]|[PSLNDBOA][A-Z]?SM|T[OLM]CL\d?|CDL\d?",
            r"CHL1?|CHOL|CLR|ERG|ERGO|CHS|CER\d*",  # sterols and ceramides
            r"PA|OL|MY|ST|LAL|AR|DHA|SA|PC|PE|PS|PGR|PGS|PH-|SPM",  # the heads and tails of Amber's lipids
            r"SDS|DPC|FOS\d+|DHPC|LDAO?|B?DDM|LMT|LMNG?|BOG|BOGL|C8E4?|CHAPS?|OLC",  # detergents
            r"URE|UREA|GAI|GDM|GUAN|TMAO?|DMSO?|TFE|MEOH|MOH|ETOH|EOH|IPA|ACN|CCN|GOL|EDO|PEG|SO4",  # cosolvents
        ]
    )
)
_METALS = ("Ca", "Zn", "Fe", "Mn", "Cu", "Co", "Ni", "Cd", "Sr", "Ba", "Hg")
_ORGANIC = ("H", "C", "N", "O", "S", "P")
_IN_LIGANDS = (*_ORGANIC, "D", "B", "F", "I", "Cl", "Br", "Se", "Si", "Fe", "Zn", "Mg", "Mn", "Cu", "Co", "Pt", "Ru")
_TERMINAL_OXYGENS = dict.fromkeys(["OT1", "OC1", "O1"], "O") | dict.fromkeys(["OT2", "OC2", "O2", "OT"], "OXT")
_SYNONYMS = {
    "protein": {"HN": "H", **_TERMINAL_OXYGENS},
    "nucleic": {"O1P": "OP1", "O2P": "OP2", "C5M": "C7"},
    "ILE": {"CD": "CD1"},
    "NME": {"CH3": "C", "CA": "C"},
    "ACE": {"CA": "CH3"},
}


def parent(residue: str) -> str:
    """Return the standard residue of which this is a protonation state, a terminal form or another spelling."""
    return _PARENTS.get(residue.upper(), residue)


def _ion(name: str) -> str:
    return name.upper().rstrip("+-0123456789")


def kind_by_name(residue: str, n_atoms: int) -> str:
    """Return one of "water", "salt", "ion", "protein", "nucleic" and "other"."""
    if _WATER.fullmatch(residue.upper()):
        return "water"
    if n_atoms == 1 and _ion(residue) in _SALT:
        return "salt"
    if n_atoms == 1 and _ion(residue).capitalize() in _METALS:
        return "ion"
    standard = _PARENTS.get(residue.upper())
    return "other" if standard is None else "nucleic" if standard in _BASES else "protein"


def is_medium(residue: str) -> bool:
    """Say whether force fields or the PDB use this name for a lipid, a detergent or a cosolvent."""
    return bool(_MEDIA.fullmatch(residue.upper()))


def standard_atom(atom: str, residue: str, kind: str) -> str:
    """Return the name that the PDB gives this atom."""
    atom = atom.upper().replace("*", "'")
    return _SYNONYMS.get(parent(residue), {}).get(atom) or _SYNONYMS.get(kind, {}).get(atom, atom)


def element(atom: str, given: str, residue: str, kind: str) -> str:
    """Return the symbol of an atom's element, or "VS" for none.

    Where a file has no elements, ``given`` is a guess that takes ``CA`` for calcium and ``HE1`` for helium.
    """
    if kind in ("salt", "ion"):
        return _SALT.get(_ion(residue), _ion(residue).capitalize()) or _SALT.get(_ion(atom)) or given
    letters = atom.lstrip("0123456789").upper()
    if not letters:  # a type of LAMMPS
        return given
    if kind != "other":
        is_bead = re.fullmatch(r"BB\d?|SC\d|W.?", letters)
        return "Se" if letters == "SE" else letters[0] if letters.startswith(_ORGANIC) and not is_bead else "VS"
    if two_letters := re.fullmatch(r"(CL(?=\d)|BR|FE|ZN|MG)\d*", letters):
        return two_letters[1].capitalize() if given in (letters[0], "VS") else given
    return letters[0] if given not in _IN_LIGANDS and letters.startswith(_ORGANIC) else given
