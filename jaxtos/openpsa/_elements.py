"""XML files as elements that know their place. No entity is expanded, and no other file is opened."""

import collections
import dataclasses
import os
import re
from collections.abc import Iterator, Sequence
from typing import NoReturn
from xml.parsers import expat

from jaxtos.openpsa._text import decode

# The largest model of a public study of a reactor has 1 MB and 24,000 elements. An element takes about 500
# bytes of memory, and these limits were measured to keep each refusal within 15 s and 1.5 GB.
MOST_FILES, MOST_BYTES, MOST_ELEMENTS, MOST_NESTED = 10_000, 50_000_000, 1_000_000, 20_000
EVENT_TREE = "define-event-tree"
# Notes, and the event-tree layer. It uses the fault trees, and changes none of their own probabilities.
_SKIPPED = frozenset(
    """
    label attributes define-event-tree define-initiating-event define-initiating-event-group
    define-consequence define-consequence-group define-rule
    """.split()  # noqa: SIM905
)
_NOT_IN_NOTES = {"gate", "basic-event", "house-event", "event"}
_NEVER_SKIPPED = frozenset(
    """
    define-gate define-basic-event define-house-event define-parameter define-CCF-group define-substitution
    define-alignment include
    """.split()  # noqa: SIM905
)
_MEANINGFUL = {"name", "role", "value", "probability", "rate", "unit", "model", "min", "max"}  # attributes
_ENTITY = re.compile(r"<!--.*?-->|<!\[CDATA\[.*?]]>|&(?!#|(?:amp|lt|gt|quot|apos);)([\w.:-]+);", re.DOTALL)
_SHOWN = 200  # characters of a name or a value, in a message


@dataclasses.dataclass(eq=False, repr=False, slots=True)
class Element:
    tag: str
    attributes: dict[str, str]
    file: str
    line: int
    definition: "Element | None"  # the innermost one that this lies in
    number: int = 0  # its place among the elements of all the files
    children: list["Element"] = dataclasses.field(default_factory=list)

    def __str__(self) -> str:
        name = self.attributes.get("name")
        return f"<{self.tag:.{_SHOWN}}" + (">" if name is None else f' name="{name:.{_SHOWN}}">')

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}"

    def refuse(self, cause: str) -> NoReturn:
        within = f" in {self.definition}" if self.definition and not self.tag.startswith("define-") else ""
        raise ValueError(f"{self.place}: {self}{within} {cause}")

    def __getitem__(self, attribute: str) -> str:
        if not (value := self.attributes.get(attribute)):
            self.refuse(f"has no {attribute}. Give it that attribute.")
        if "\ufffd" in value:
            self.refuse(f"has a {attribute} that is not in the declared encoding. Save the file as UTF-8.")
        return value

    def refuse_value(self, attribute: str, wanted: str) -> NoReturn:
        self.refuse(f'has {attribute}="{self[attribute]:.{_SHOWN}}". It must be {wanted}.')

    def expect_children(self, count: int | None) -> None:
        """With None, any number from one on will do."""
        if len(self.children) != count and (count is not None or not self.children):
            wanted = "at least one" if count is None else count
            self.refuse(f"has {len(self.children)} elements in it, and must have {wanted}.")

    def expect(self, children: int | None, *attributes: str) -> None:
        """`expect_children`, and that it has no attribute but these."""
        self.expect_children(children)
        self._refuse_any([x for x in self.attributes if x not in attributes])

    def expect_of_definition(self, *attributes: str) -> None:
        """A tool may add its own attributes to a definition. One that looks meaningful is refused."""
        self._refuse_any([x for x in self.attributes if x not in attributes and x.lower() in _MEANINGFUL])

    def _refuse_any(self, attributes: list[str]) -> None:
        if attributes:
            self.refuse(
                f"has the attribute {attributes[0]:.{_SHOWN}}, which has no meaning there. Remove it."
            )


def _own_attributes(attributes: dict[str, str], prefix: str) -> dict[str, str]:
    """Those with no prefix, or with that of their element. Any other namespace holds notes."""
    own = {name: value.strip() for name, value in attributes.items() if ":" not in name and name != "xmlns"}
    if not prefix:
        return own
    shared = (name for name in attributes if name.startswith(f"{prefix}:"))
    return {name.partition(":")[2]: attributes[name].strip() for name in shared} | own


class _Parser:
    def __init__(self, file: str, text: str, elements: int) -> None:
        self.elements = elements  # so far, in all the files
        self._text = text.lstrip()  # XML allows nothing before its declaration
        self._lines_before = text.count("\n", 0, len(text) - len(self._text))
        self._open = [Element("document", {}, file, 1, None)]
        self._skipped: list[str] = []  # the open tags that are being passed over
        self._has_doctype = False
        self._expat = expat.ParserCreate()
        self._expat.buffer_text = True
        self._expat.StartElementHandler, self._expat.EndElementHandler = self._start, self._end
        self._expat.CharacterDataHandler, self._expat.StartDoctypeDeclHandler = self._read_text, self._doctype
        self._expat.EntityDeclHandler = lambda name, *_: self._refuse_entity(name, self._line)

    @property
    def _line(self) -> int:
        return self._expat.CurrentLineNumber + self._lines_before

    def _refuse_entity(self, name: str, line: int) -> NoReturn:
        raise ValueError(
            f"{self._open[0].file}, line {line}: the entity {name:.{_SHOWN}} is not expanded, as none is. "
            "Write its text in its place."
        )

    def _doctype(self, *_: object) -> None:
        self._has_doctype = True

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        parent, (prefix, _, tag) = self._open[-1], tag.rpartition(":")
        if len(self._open) == 1 and tag not in ("opsa-mef", "open-psa"):
            Element(tag, {}, parent.file, self._line, None).refuse(
                "is not an Open-PSA model, whose root is <opsa-mef>."
            )
        if len(self._open) + len(self._skipped) > MOST_NESTED:
            parent.refuse(
                f"is nested over the limit of {MOST_NESTED:,} deep. Give its formulas gates of their own."
            )
        self.elements += 1
        if self.elements > MOST_ELEMENTS:
            parent.refuse(f"takes the model over the limit of {MOST_ELEMENTS:,} elements. Pass fewer files.")
        if self._skipped or tag in _SKIPPED:
            self._skipped.append(tag)
            if tag in _NEVER_SKIPPED or (
                tag in _NOT_IN_NOTES and self._skipped[0] in ("label", "attributes")
            ):
                element = Element(tag, _own_attributes(attributes, prefix), parent.file, self._line, None)
                element.refuse(f"lies in <{self._skipped[0]}>, where it would be lost. Move it out.")
            if tag == EVENT_TREE:  # the root notes it, for a message
                self._open[1].children.append(Element(tag, {}, parent.file, self._line, None))
            return
        definition = parent if parent.tag.startswith("define-") else parent.definition
        own = _own_attributes(attributes, prefix)
        parent.children.append(Element(tag, own, parent.file, self._line, definition, self.elements))
        self._open.append(parent.children[-1])

    def _end(self, _: str) -> None:
        (self._skipped or self._open).pop()

    def _read_text(self, text: str) -> None:
        if not self._skipped and (text := text.strip()):
            self._open[-1].refuse(f"holds the text {text!r:.{_SHOWN}}. Put it in a <label> or a comment.")

    def parse(self) -> Element:
        try:
            self._expat.Parse(self._text.encode("utf-8", "replace").decode(), True)
        except expat.ExpatError as error:
            within = f" in {self._open[-1]}" if len(self._open) > 1 else ""
            raise ValueError(
                f"{self._open[0].file}, line {error.lineno + self._lines_before}: the XML{within} is not "
                f"well formed: {expat.ErrorString(error.code)}. Correct it, or export the file again."
            ) from None
        for found in _ENTITY.finditer(self._text) if self._has_doctype else ():
            if found[1]:  # it might be declared in another file, so the parser has silently dropped it
                self._refuse_entity(
                    found[1], 1 + self._lines_before + self._text.count("\n", 0, found.start())
                )
        return self._open[0].children[0]


def _refuse_size(file: str) -> NoReturn:
    raise ValueError(
        f"{file} takes the model over the limit of {MOST_BYTES:,} bytes. Pass only the files that you need."
    )


def parse_files(files: Sequence[str]) -> Iterator[Element]:
    """The root of each. Sizes are checked first, and again in reading, since a pipe shows none."""
    if len(files) > MOST_FILES:
        raise ValueError(f"paths has {len(files):,} files, over the limit of {MOST_FILES:,}. Merge some.")
    listed = read = elements = 0
    for file, count in collections.Counter(files).items():
        if count > 1:
            raise ValueError(
                f"{file} is in paths {count} times, so its names are defined twice. Pass it once."
            )
        if os.path.isdir(file):
            raise ValueError(f"{file} is a folder. Pass a list of the model's files.")
        if (listed := listed + os.path.getsize(file)) > MOST_BYTES:
            _refuse_size(file)
    for file in files:
        with open(file, "rb") as stream:
            data = stream.read(MOST_BYTES - read + 1)
        if (read := read + len(data)) > MOST_BYTES:
            _refuse_size(file)
        yield (parser := _Parser(file, decode(data, file), elements)).parse()
        elements = parser.elements
