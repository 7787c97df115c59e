"""How a setting is declared: as a dataclass field that also has its parser and its help."""

from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Any

from dask_scalable.errors import InputError
from dask_scalable.settings.parsers import Parser, one_of


class Section(StrEnum):
    """The headings of `--help`, in the order in which settings are listed and stored."""

    MODELS = "Models"
    CHOICE = "Choosing K"
    TABLE = "Table"
    READING = "Reading"
    CSV = "Reading CSV"
    STOPPING = "Stopping early"
    UPDATE = "Update"
    RESOURCES = "Resources"
    COMPRESSION = "Compression"
    CUBE = "Cube"


@dataclass(frozen=True)
class Declaration:
    """All that the flag, the Python keyword and the key of a job file are made from."""

    name: str
    group: type
    annotation: Any
    default: Any
    parse: Parser
    metavar: str
    section: Section
    help: str

    def parsed(self, value: Any) -> Any:
        """Return the checked value, or raise an error that names the setting."""
        try:
            return self.parse(value)
        except (ValueError, OverflowError) as problem:
            # Centres are too long to repeat.
            shown = "" if self.name == "init" else f"={str(value)[:100]}"
            raise InputError(f"<<{self.name}{shown}>> will not do: {problem}.") from None


def setting(default: Any, parse: Parser, metavar: str, section: Section, help_text: str) -> Any:
    """Declare a field of a group as a setting that users can give."""
    facts = {"parse": parse, "metavar": metavar, "section": section, "help": help_text}
    return field(default=default, metadata=facts)


def choice(choices: str, section: Section, help_text: str) -> Any:
    """Declare a setting with a few values, given as "a|b|c". The first is the default."""
    values = choices.split("|")
    return setting(values[0], one_of(*values), choices, section, help_text)


def declarations_of(*groups: type) -> dict[str, Declaration]:
    """Return the settings of these groups by name, section by section."""
    declarations = [
        Declaration(member.name, group, member.type, member.default, **member.metadata)
        for group in groups
        for member in fields(group)
        if member.metadata
    ]
    declarations.sort(key=lambda declaration: list(Section).index(declaration.section))
    return {declaration.name: declaration for declaration in declarations}
