"""YAML text to items. Only YAML's syntax is used: every scalar stays text, and no tag is honoured."""

from __future__ import annotations

import re
from collections import deque
from typing import Any

import yaml

from gmx import limits
from gmx.errors import Mark, SpecError, quoted
from gmx.spec.files import mark_at
from gmx.spec.items import Item, repeated

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_PLAIN_TAGS = {None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "seq", "map"))}
_ADVICE = {
    "mapping values are not allowed": "Check the indentation, and quote text that holds ': '.",
    "expected ',' or ']'": "Close the list, and quote an entry that holds [ ], { } or ': '.",
    "expected ',' or '}'": "Close the mapping, and quote an entry that holds [ ], { } or ': '.",
    "expected ':'": "Write each entry as 'key: value', with a space after the colon.",
    "expected comment or line break": "Write a bound as [low, high], and quote text that starts with > or |.",
    "cannot start any token": "Put the value in quotes.",
    "expected key": "Check the indentation, and quote a value that goes on after ] or }.",
}


def parse_yaml(text: str, file: str) -> Item:
    try:
        return _Builder(_without_tabs(text, file), file).document()
    except yaml.MarkedYAMLError as error:
        is_unclosed = (
            "flow" in str(error.context) or "simple key" in str(error.context) or "quoted" in str(error.context)
        )
        place = (is_unclosed and error.context_mark) or error.problem_mark
        if "nesting depth" in str(error.problem):  # the parser looks further ahead than the builder has come
            _Builder.check_depth(
                limits.NESTING + 1, Mark(file, place.line + 1, place.column + 1) if place else Mark(file)
            )
        advice = next((advice for cause, advice in _ADVICE.items() if cause in str(error.problem)), None)
        mark = Mark(file, place.line + 1, place.column + 1) if place else Mark(file)
        raise SpecError(f"this is not valid YAML: {error.problem}. {advice or 'Check the layout.'}", mark) from None
    except (yaml.YAMLError, UnicodeError):
        raise SpecError("the text holds a character that YAML forbids. Remove it.", Mark(file)) from None


def _without_tabs(text: str, file: str) -> str:
    """YAML refuses tabs. One space for each keeps the columns, and the structure where tabs do all the indenting."""
    tabbed = re.search(r"^ *\t[ \t]*[^\s#]", text, re.MULTILINE)
    if tabbed and re.search(r"^ +[^\s#]", text, re.MULTILINE):
        message = "this line is indented with a tab and others with spaces, so its depth is unclear. Use spaces."
        raise SpecError(message, mark_at(text, tabbed.start(), file))
    return text.replace("\t", " ")


class _Builder:
    def __init__(self, text: str, file: str) -> None:
        self.file = file
        self.events = yaml.parse(text, _LOADER)
        self.ahead: deque[Any] = deque()
        self.anchors: dict[str, tuple[Item, int, int]] = {}
        self.count = self.expanded = self.deepest = 0
        self.last: Any = None

    def peek(self) -> Any:
        if not self.ahead:
            self.ahead.append(next(self.events))
        return self.ahead[0]

    def take(self) -> Any:
        self.last = self.ahead.popleft() if self.ahead else next(self.events)
        return self.last

    def mark(self, event: Any) -> Mark:
        return Mark(self.file, event.start_mark.line + 1, event.start_mark.column + 1)

    def document(self) -> Item:
        self.take()
        documents = []
        while isinstance(self.take(), yaml.DocumentStartEvent):
            documents += [item for item in [self.node("the spec", 0)] if not item.is_empty]
            self.take()
            if len(documents) > 1:
                raise documents[1].error("a second document starts here. Give each spec a file of its own.")
        return documents[0] if documents else Item("", Mark(self.file))

    def node(self, name: str, depth: int, in_flow: bool = False) -> Item:
        event = self.take()
        mark, before = self.mark(event), self.count
        self.count += 1
        if self.count > limits.SPEC_ENTRIES:
            raise SpecError(f"the spec is beyond the limit of {limits.SPEC_ENTRIES:,} entries. Use a CSV file.", mark)
        if isinstance(event, yaml.AliasEvent):
            return self.alias(str(event.anchor), name, mark, depth)
        self.check_depth(depth, mark)
        if not hasattr(event, "tag"):
            raise SpecError("a '(' before this is never closed. Close it, or put the formula in quotes.", mark)
        if event.tag not in _PLAIN_TAGS:
            raise SpecError(f"the tag {quoted(event.tag)} has no meaning in a spec. Remove it.", mark)
        outer, self.deepest = self.deepest, depth
        if isinstance(event, yaml.ScalarEvent):
            value: Any = self.rejoined(event) if in_flow and not event.style and "(" in event.value else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self.sequence(name, depth + 1, bool(event.flow_style))
        else:
            value = self.mapping(depth + 1, bool(event.flow_style))
        item = Item(value, mark, name)
        if event.anchor:
            self.anchors[event.anchor] = item, self.count - before, self.deepest - depth
        self.deepest = max(outer, self.deepest)
        return item

    @staticmethod
    def check_depth(depth: int, mark: Mark) -> None:
        if depth > limits.NESTING:
            raise SpecError(f"the spec is beyond the nesting limit of {limits.NESTING}. Flatten it.", mark)

    def alias(self, anchor: str, name: str, mark: Mark, depth: int) -> Item:
        if anchor not in self.anchors:
            raise SpecError(
                f"*{anchor} has no anchor, or would expand without limit. Define &{anchor} first, or quote it.", mark
            )
        item, size, height = self.anchors[anchor]
        self.count, self.expanded = self.count + size - 1, self.expanded + size
        if self.expanded > limits.ALIAS_EXPANSION:
            raise SpecError(f"aliases expand beyond the limit of {limits.ALIAS_EXPANSION:,} entries. Use fewer.", mark)
        self.check_depth(depth + height, mark)
        self.deepest = max(self.deepest, depth + height)
        return Item(item.copy().value, mark, name)

    def rejoined(self, event: Any) -> str:
        """Within [ ] or { }, YAML splits max(x, 0) at its comma. Put the pieces together again."""
        pieces, depth = [event.value], event.value.count("(") - event.value.count(")")
        while depth > 0 and isinstance(self.peek(), yaml.ScalarEvent):
            if piece := self.take().value:
                pieces.append(piece)
                depth += piece.count("(") - piece.count(")")
        return ", ".join(pieces)

    def sequence(self, name: str, depth: int, in_flow: bool) -> list[Item]:
        items: list[Item] = []
        tight, spaced = None, False
        while not isinstance(following := self.peek(), yaml.SequenceEndEvent):
            if in_flow and items:
                if self.is_split_number(items[-1], following):
                    tight = tight or (items[-1], following.value)
                else:
                    spaced |= following.start_mark.index > self.last.end_mark.index + 1
            items.append(self.node(name, depth, in_flow))
        self.take()
        if tight and spaced:
            raise _decimal_comma(*tight)
        return items

    def is_split_number(self, item: Item, following: Any) -> bool:
        return (
            item.is_text
            and item.value.lstrip("-+−").isdecimal()
            and type(following).__name__ == "ScalarEvent"
            and following.start_mark.index == self.last.end_mark.index + 1
            and following.start_mark.line == self.last.end_mark.line
            and re.fullmatch(r"[0-9]+([eE][-+]?[0-9]+)?%?", following.value) is not None
        )

    def mapping(self, depth: int, in_flow: bool) -> dict[str, Item]:
        entries: dict[str, Item] = {}
        merged: dict[str, Item] = {}
        while not isinstance(self.peek(), yaml.MappingEndEvent):
            key = self.node("a key", depth, in_flow)
            if not key.is_text:
                raise key.error("a key must be plain text. Put it in quotes.")
            start = self.peek()
            item = self.node(key.value.strip(), depth, in_flow)
            item.key_mark = key.mark
            if in_flow and item.is_text:
                if self.last is not start and getattr(self.peek(), "value", None) == "":
                    self.take()  # the last piece of a rejoined value was read as a key without a value
                elif self.is_split_number(item, self.peek()):
                    raise _decimal_comma(item, self.peek().value)
            if item.name in entries:
                raise repeated(item.name, key.mark, entries[item.name].key_mark)
            if item.name == "<<":
                for source in reversed(item.one_or_more()):
                    merged |= source.entries()
            else:
                entries[item.name] = item
        self.take()
        return merged | entries if merged else entries


def _decimal_comma(whole: Item, part: str) -> SpecError:
    return whole.error(
        f"'{whole.value},{part}' looks like one number with a comma in it, but YAML reads two. "
        f"Write {whole.value}.{part} for a decimal{f' or {whole.value}{part} for thousands' * (len(part) == 3)}, "
        "or put a space after the comma."
    )
