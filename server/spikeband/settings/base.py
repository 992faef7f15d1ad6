"""What every group of settings has in common."""

from collections.abc import Callable, Collection
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, GetPydanticSchema, ValidationInfo, field_validator
from pydantic_core import core_schema

from spikeband.settings import limits

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Name = Annotated[str, Field(min_length=1, max_length=limits.NAME_LENGTH)]
Channel = Annotated[int, Field(ge=0, lt=limits.CHANNELS)]
# MATLAB sends a list of one as its value.
Listed = BeforeValidator(lambda value: [value] if isinstance(value, str | int | float) else value)


def one_of(names: Callable[[], list[str]]) -> GetPydanticSchema:
    """Like Literal, for names that depend on what is installed."""
    return GetPydanticSchema(lambda source, handler: core_schema.literal_schema(names()))


class Section(BaseModel):
    """A group of settings, each with a default.

    Example:
        >>> class WienerSettings(Section):
        ...     ridge: float = 10.0
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    LIVE: ClassVar[tuple[str, ...]] = ()  # the keys that the operator can change while the server runs

    @classmethod
    def of(cls, settings: BaseModel) -> Self:
        """This section of the whole settings."""
        return next((each for each in vars(settings).values() if isinstance(each, cls)), None) or cls()

    def conflict(self, changed: Collection[str]) -> str | None:
        """Why the operator cannot set these of its keys to the values that they have here."""
        return None

    @field_validator("*", mode="before")
    @classmethod
    def _true_is_no_number(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, bool) and cls.model_fields[str(info.field_name)].annotation not in (bool, bool | None):
            raise ValueError("is not a true-or-false setting")
        return value
