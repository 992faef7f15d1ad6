"""A subject's age, species and sex as people type them, in the forms that NWB and DANDI ask for."""

import re
from collections.abc import Callable

from spikeband.errors import SpikebandError
from spikeband.settings.metadata import Metadata

_ISO_AGE = r"(P(?=.)(\d+(\.\d+)?[YMWD])*(T(\d+(\.\d+)?[HMS])+)?)"
_AGE_PART = r"(\d+(?:[.,]\d+)?)[\s-]*(y|yrs?|years?|mo|mos|months?|w|wks?|weeks?|d|days?)(?![a-z])"
_SPECIES = {
    "Macaca mulatta": ("rhesus", "rhesus macaque", "rhesus monkey", "m. mulatta"),
    "Macaca fascicularis": ("cynomolgus", "cynomolgus macaque", "long-tailed macaque", "m. fascicularis"),
    "Callithrix jacchus": ("marmoset", "common marmoset"),
    "Homo sapiens": ("human", "h. sapiens"),
    "Mus musculus": ("mouse", "house mouse"),
    "Rattus norvegicus": ("rat", "norway rat"),
}
_COMMON_WORDS = {"monkey", "macaque", "primate", "mouse", "rat", "animal", "participant", "subject", "species"}


_SEXES = {"F": ("f", "female", "woman"), "M": ("m", "male", "man"), "O": ("o", "other"), "U": ("u", "unknown")}
_UNKNOWN = {"subject_id": "unknown", "sex": "U", "age": "P0D/"}  # that age means any
HUMAN = "Homo sapiens"


def subject(metadata: Metadata, flags: dict[str, str]) -> tuple[dict[str, str], list[str]]:
    """NWB's fields, and what DANDI would have against them. The flags win, and one that is wrong is an error."""
    fields, problems, notes = dict(_UNKNOWN), [], []
    for key, name, parse in (
        ("subject", "subject_id", _id),
        ("species", "species", _species),
        ("sex", "sex", _sex),
        ("age", "age", _age),
    ):
        if key in flags:
            fields[name] = _checked(parse, flags[key], f"--{key}")
        elif typed := getattr(metadata, key).strip():
            try:
                fields[name] = _checked(parse, typed, f"the session's {key}")
            except SpikebandError as error:
                problems.append(f"{error}, with --{key}. It is kept only in the subject's description")
                notes.append(f"{key}: {typed}")
        elif key in ("subject", "species"):
            problems.append(f"the {key} is not known; give it with --{key}")
    fields["description"] = "; ".join(notes) or f"subject {fields['subject_id']}"
    return fields, problems


def _checked(parse: Callable[[str], str], typed: str, what: str) -> str:
    try:
        return parse(typed)
    except ValueError as error:
        raise SpikebandError(f"{what} {typed!r} {error}") from None


def _id(typed: str) -> str:
    if re.search(r"[/\\]", typed) or not typed.strip():
        raise ValueError("is no id; give one that is not empty and holds no slash")
    return typed.strip()


def _sex(typed: str) -> str:
    for letter, names in _SEXES.items():
        if typed.strip().lower() in names:
            return letter
    raise ValueError("is not understood; give female, male, other or unknown")


def _age(typed: str) -> str:
    if re.fullmatch(f"{_ISO_AGE}(/{_ISO_AGE}?)?|/{_ISO_AGE}", typed.strip().upper()):
        return typed.strip().upper()
    amounts = {unit[0].upper(): amount.replace(",", ".") for amount, unit in re.findall(_AGE_PART, typed.lower())}
    if not amounts or re.sub(rf"{_AGE_PART}|old|and|[\s,-]", "", typed.lower()) or re.search(r"\d\s*-\s*\d", typed):
        raise ValueError("is no age; give it with its unit, such as '9 years' or P9Y")
    return "P" + "".join(amounts[unit] + unit for unit in "YMWD" if unit in amounts)


def _species(typed: str) -> str:
    name = " ".join(typed.replace("_", " ").lower().split())
    if known := next((latin for latin, names in _SPECIES.items() if name in names), None):
        return known
    if re.fullmatch(r"http://purl\.obolibrary\.org/obo/NCBITaxon_\d+", typed):
        return typed
    if not re.fullmatch("[a-z]+ [a-z]+", name) or _COMMON_WORDS & set(name.split()):
        raise ValueError("names no one species; give the Latin name, such as 'Macaca mulatta'")
    return name.capitalize()
