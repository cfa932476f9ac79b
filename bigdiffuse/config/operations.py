"""The configuration section of each operation, made from its declarations."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, TypeVar

from pydantic import BaseModel, ConfigDict, PlainValidator, create_model, model_validator

from bigdiffuse.config import scalars
from bigdiffuse.config.scalars import Reader, choice, list_of
from bigdiffuse.scheme.declarations import Declaration, in_words
from bigdiffuse.scheme.declared_operations import DIFFUSION, OPERATIONS, DeclaredOperation

METHODS = ("EED", "cEED", "CED", "cCED", "isotropic")
_CUSTOM_METHOD = re.compile(r"(.+\.py|\w+(\.\w+)*):[^\W\d]\w*", re.DOTALL)


class Model(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)


M = TypeVar("M", bound=Model)


class OperationSection(Model):
    """It has a field for each declaration. Limits are checked once the input is known."""

    operation: ClassVar[DeclaredOperation]

    if TYPE_CHECKING:

        def __getattr__(self, key: str) -> Any: ...

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        for each in self.operation.declarations:
            if each.excludes and getattr(self, each.name) and getattr(self, each.excludes):
                raise ValueError(f"has both `{each.name}` and `{each.excludes}`. Keep one")
        return self


def _reader(declaration: Declaration) -> Reader:
    """Reads a key's value, or its list of values for the axes, the channels, or both."""
    alone = _value_reader(declaration, declaration.is_tuned)
    entry = alone if declaration.may_be_off else _value_reader(declaration, False)
    depth = declaration.per_axis + declaration.per_channel

    def read(value: Any) -> Any:
        if not depth or not isinstance(value, list | tuple):
            return alone(value)
        is_nested = depth == 2 and all(isinstance(each, list | tuple) for each in value)
        return list_of(list_of(entry) if is_nested else entry)(value)

    return read


def _value_reader(declaration: Declaration, may_be_auto: bool) -> Reader:
    words = ["auto"] * may_be_auto + ["false"] * declaration.may_be_off
    is_count = declaration.per_axis and math.isfinite(declaration.least)
    readers: dict[str, Reader] = {
        "number": lambda value: scalars.number(value, in_words(["a number", *words])),
        "whole number": scalars.integer(int(declaration.least) if is_count else None),
        "flag": scalars.flag,
        "choice": choice(*declaration.choices, *words, **declaration.spellings),
        "choices": list_of(choice(*declaration.choices, **declaration.spellings)),
        "method": _method,
    }

    def read(value: Any) -> Any:
        if declaration.may_be_off and str(value).lower() in ("false", "no", "off", "none"):
            return False
        if may_be_auto and isinstance(value, str) and scalars.folded(value) == "auto":
            return "auto"
        return readers[declaration.kind](value)

    return read


def _method(value: Any) -> Any:
    if callable(value):
        return value
    if isinstance(value, str) and ":" in value:
        if not _CUSTOM_METHOD.fullmatch(value):
            raise scalars.wrong(value, "package.module:function or file.py:function")
        return str(value)
    return choice(*METHODS)(value)


def _section_model(operation: DeclaredOperation) -> type[OperationSection]:
    fields: dict[str, Any] = {
        each.name: (Annotated[Any, PlainValidator(_reader(each))], each.job_default)
        for each in operation.declarations
    }
    name = f"{operation.section.title()}Section"
    model = create_model(name, __base__=OperationSection, __module__=__name__, **fields)
    model.operation = operation
    # Pickle finds a class by its module and name.
    globals()[name] = model
    return model


SECTION_MODELS = {name: _section_model(each) for name, each in OPERATIONS.items()}
Diffusion = SECTION_MODELS[DIFFUSION.section]


def with_operation_sections(model: type[M]) -> type[M]:
    """Give a model a field for each operation. Only that of diffusion is never None."""
    fields: dict[str, Any] = {name: (each | None, None) for name, each in SECTION_MODELS.items()}
    fields[DIFFUSION.section] = Diffusion, Diffusion()
    return create_model(model.__name__, __base__=model, __module__=model.__module__, **fields)
