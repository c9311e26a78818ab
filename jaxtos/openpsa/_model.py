"""The definitions of a model, and what each name refers to."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

from jaxtos.openpsa._elements import EVENT_TREE, Element

T = TypeVar("T")

MOST_CONTAINERS = 100  # nested in one another: each adds to the length of every path inside it
GATE, BASIC_EVENT, HOUSE_EVENT = EVENTS = "define-gate", "define-basic-event", "define-house-event"
PARAMETER, GROUP = "define-parameter", "define-CCF-group"
_OWN_ATTRIBUTES = {PARAMETER: ("unit",), GROUP: ("model",)}
_SHOWN = 10  # names in a cycle


class _Scope(NamedTuple):
    path: tuple[str, ...]  # of containers
    is_private: bool

    def of(self, element: Element) -> "_Scope":
        """With the element's own role, if it has one."""
        element.expect_of_definition("name", "role", *_OWN_ATTRIBUTES.get(element.tag, ()))
        if "role" in element.attributes and element["role"] not in ("public", "private"):
            element.refuse_value("role", "public or private")
        return (
            self._replace(is_private=element["role"] == "private") if "role" in element.attributes else self
        )

    def dotted(self, name: str) -> str:
        return ".".join([*self.path, name])


def _name_space(tag: str) -> str:
    return "event" if tag in EVENTS else tag


def _claim(table: dict[tuple[str, str], Element], key: tuple[str, str], element: Element) -> None:
    if (other := table.setdefault(key, element)) is not element:
        element.refuse(f"is defined twice: also by {other} in {other.place}. Rename or remove one.")


def only_child(element: Element, tag: str) -> Element:
    if len(found := [x for x in element.children if x.tag == tag]) != 1:
        element.refuse(f"has {len(found)} <{tag}> elements, and must have one.")
    return found[0]


class Model:
    def __init__(self, roots: Iterable[Element]) -> None:
        self.names: dict[Element, str] = {}  # of each definition: its own if it is public, or else its path
        self.groups: dict[Element, Element] = {}  # the common-cause group of each basic event that is in one
        self.members: dict[Element, list[Element]] = {}  # the basic events of each group, in order
        self.has_event_tree = False
        self._scopes: dict[Element, _Scope] = {}
        self._by_name: dict[tuple[str, str], Element] = {}
        self._by_path: dict[tuple[str, str], Element] = {}
        for root in roots:
            self._collect(root, _Scope((), False), 0)
        for group in self.definitions(GROUP):
            self._add_members(group)

    def definitions(self, tag: str) -> list[Element]:
        return [x for x in self.names if x.tag == tag]

    def _collect(self, container: Element, scope: _Scope, depth: int) -> None:
        if depth > MOST_CONTAINERS:
            container.refuse(
                f"lies in over {MOST_CONTAINERS} containers, which is the limit. Nest them less."
            )
        for element in container.children:
            if element.tag in (*EVENTS, PARAMETER, GROUP):
                self._define(element, scope.of(element))
            elif element.tag in ("define-fault-tree", "define-component"):
                inner = scope.of(element)._replace(path=(*scope.path, element["name"]))
                if element.tag == "define-component":  # a fault tree may go on in another file
                    _claim(self._by_path, (element.tag, scope.dotted(element["name"])), element)
                self._collect(element, inner, depth + 1)
            elif element.tag == "model-data":
                self._collect(element, scope, depth + 1)
            elif element.tag == EVENT_TREE:
                self.has_event_tree = True
            elif element.tag == "include":
                element.refuse(
                    "is not followed, as no other file is opened. Remove it, and pass a list of paths."
                )
            else:
                element.refuse(
                    "is not supported or not known, and could change the answer. Correct or remove it."
                )

    def _define(self, element: Element, scope: _Scope) -> None:
        path = scope.dotted(element["name"])
        self.names[element], self._scopes[element] = path if scope.is_private else element["name"], scope
        _claim(self._by_name, (_name_space(element.tag), self.names[element]), element)
        _claim(self._by_path, (_name_space(element.tag), path), element)

    def _add_members(self, group: Element) -> None:
        """A group defines its members. They may be declared elsewhere too, with no probability."""
        (members := only_child(group, "members")).expect(None)
        for member in members.children:
            if member.tag != "basic-event":
                member.refuse("cannot be a member of a common-cause group. List basic events.")
            member.expect(0, "name")
            scope, name = self._scopes[group], member["name"]
            event = self._by_path.get(("event", scope.dotted(name)))
            if event is None and (not scope.is_private or "." in name):
                event = self.find(name, [BASIC_EVENT])
            if event is None and "." in name:
                member.refuse("is not defined. Correct its path.")
            if event is None or event.tag != BASIC_EVENT:
                self._define(
                    event := Element(BASIC_EVENT, {"name": name}, member.file, member.line, group), scope
                )
            if event.children or event in self.groups:
                other = self.groups.get(event, event)
                member.refuse(f"is defined twice: also by {other} in {other.place}. Remove one of the two.")
            self.groups[event] = group
            self.members.setdefault(group, []).append(event)

    def find(self, name: str, tags: Sequence[str], path: tuple[str, ...] = ()) -> Element | None:
        """In the container at `path`, then by a public name or a full path, then in the containers around."""
        space = _name_space(tags[0])
        inner_first = [
            (self._by_path, ".".join([*path[:length], name])) for length in range(len(path), 0, -1)
        ]
        for table, key in *inner_first[:1], (self._by_name, name), (self._by_path, name), *inner_first[1:]:
            if (found := table.get((space, key))) and found.tag in tags:
                return found
        return None

    def resolve(self, reference: Element, tags: Sequence[str]) -> Element:
        """The definition that a reference names, which must have one of these tags."""
        assert reference.definition
        name, path = reference["name"], self._scopes[reference.definition].path
        if found := self.find(name, tags, path):
            return found
        if tags[0] in EVENTS and (other := self.find(name, EVENTS, path)):
            reference.refuse(f"is of another kind than {other} in {other.place}. Correct one of the two.")
        reference.refuse(
            "is not defined. Define it, pass the file that does, or give a private one its path."
        )


def evaluate(
    root: Element,
    inputs_of: Callable[[Element], Sequence[Element]],
    combine: Callable[[Element, list[T]], T],
    known: dict[Element, T],
) -> T:
    """`combine(element, the values of its inputs)`, each once and with no recursion. It adds to `known`."""
    stack: list[tuple[Element, Sequence[Element] | None]] = [(root, None)]
    under_way: dict[Element, None] = {}
    while stack:
        element, inputs = stack.pop()
        if inputs is not None:
            known[element] = combine(element, [known[x] for x in inputs])
            del under_way[element]
        elif element in under_way:
            chain = [x for x in under_way if x.tag.startswith("define-")]
            names = [x["name"] for x in [*chain[chain.index(element) :], element]]
            shown = " -> ".join(names[:_SHOWN] + ["..."] * (len(names) > _SHOWN))
            element.refuse(f"depends on itself: {shown:.1000}. Break that cycle.")
        elif element not in known:
            under_way[element] = None
            needed = inputs_of(element)
            stack += [(element, needed), *((x, None) for x in reversed(needed))]
    return known[root]
