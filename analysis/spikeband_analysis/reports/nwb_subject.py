"""A subject's age, species and sex as people type them, in the forms that NWB and DANDI ask for."""

import re

from spikeband.errors import SpikebandError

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


def subject(id: str, species: str | None, sex: str, age: str) -> dict[str, str]:
    if re.search(r"[/\\]", id) or not id.strip():
        raise SpikebandError(f"--subject {id!r}: an id must not be empty or hold a slash")
    return {"subject_id": id.strip(), "sex": sex[0].upper(), "age": _age(age)} | (
        {"species": _species(species)} if species else {}
    )


def _age(typed: str) -> str:
    if re.fullmatch(f"{_ISO_AGE}(/{_ISO_AGE}?)?|/{_ISO_AGE}", typed.strip().upper()):
        return typed.strip().upper()
    amounts = {unit[0].upper(): amount.replace(",", ".") for amount, unit in re.findall(_AGE_PART, typed.lower())}
    if not amounts or re.sub(rf"{_AGE_PART}|old|and|[\s,-]", "", typed.lower()) or re.search(r"\d\s*-\s*\d", typed):
        raise SpikebandError(f"--age {typed!r} is no age; give it with its unit, such as '9 years' or P9Y")
    return "P" + "".join(amounts[unit] + unit for unit in "YMWD" if unit in amounts)


def _species(typed: str) -> str:
    name = " ".join(typed.replace("_", " ").lower().split())
    if known := next((latin for latin, names in _SPECIES.items() if name in names), None):
        return known
    if re.fullmatch(r"http://purl\.obolibrary\.org/obo/NCBITaxon_\d+", typed):
        return typed
    if not re.fullmatch("[a-z]+ [a-z]+", name) or _COMMON_WORDS & set(name.split()):
        raise SpikebandError(f"--species {typed!r} names no one species; give the Latin name, such as 'Macaca mulatta'")
    return name.capitalize()
