"""The section [metadata]: who was recorded, by whom and why. It goes into the report and into NWB."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from spikeband.settings.base import Section


def _as_text(value: Any) -> Any:
    """A subject may be called 42, and there may be several experimenters."""
    if isinstance(value, list | tuple):
        return "; ".join(map(str, value))
    return str(value) if isinstance(value, int | float) else value


Text = Annotated[str, Field(max_length=2000), BeforeValidator(_as_text)]


class Metadata(Section):
    """Any text is kept as it was typed. `export` says what an archive would not take."""

    LIVE = ("subject", "species", "sex", "age", "experimenter", "institution", "description")
    subject: Text = ""
    species: Text = ""
    sex: Text = ""
    age: Text = ""
    experimenter: Text = ""
    institution: Text = ""
    description: Text = ""
