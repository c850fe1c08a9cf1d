"""Writing `expect` into a spec's text, with every other byte left as it was."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from gmx.errors import Mark, SpecError
from gmx.report.files import whole_file
from gmx.spec.files import decode, encoding_of
from gmx.spec.items import folded
from gmx.spec.yaml_tree import parse_yaml

# For one problem: path -> the YAML of its new value; True to keep the one that is there; False to remove it
Changes = dict[str, str | bool]
Edit = tuple[int, int, str]


def update_file(path: Path, changes: Sequence[Changes], as_list: bool) -> bool:
    """Returns whether the file changed."""
    data = path.read_bytes()
    encoding = encoding_of(data)
    errors = "surrogateescape" if encoding == "cp1252" else "strict"
    text = data.decode(encoding, errors)
    mark, text = ("\ufeff", text[1:]) if text.startswith("\ufeff") else ("", text)
    newline = re.search("\r\n|\r|\n|$", text)[0] or "\n"  # type: ignore[index]
    try:
        edits = _edits(text, changes, as_list)
    except yaml.YAMLError:
        edits = None
    for start, end, replacement in sorted(edits or (), reverse=True):
        text = text[:start] + replacement.replace("\n", newline) + text[end:]
    updated = (mark + text).encode(encoding, errors)
    if edits is None or _rest(updated, path) != _rest(data, path):
        raise SpecError("'expect' cannot be written into this layout safely. Add it by hand.", Mark(str(path)))
    if updated != data:
        with whole_file(path, binary=True) as stream:
            stream.write(updated)
    return updated != data


def _rest(data: bytes, path: Path) -> Any:
    try:
        tree = parse_yaml(decode(data, str(path)), str(path))
    except SpecError:
        return None
    return {key: value for key, value in tree.plain().items() if folded(key) != "expect"}


def _edits(text: str, changes: Sequence[Changes], as_list: bool) -> list[Edit]:
    root: Any = yaml.compose(re.sub("[\t\u00a0\u202f\udc80-\udcff]", " ", text), yaml.BaseLoader)
    key, block = next(((k, v) for k, v in root.value if folded(k.value) == "expect"), (None, None))
    olds = (block.value if isinstance(block, yaml.SequenceNode) else [block]) if block else []
    if isinstance(block, yaml.SequenceNode) == as_list and len(olds) == len(changes) and all(map(_is_block, olds)):
        return [edit for old, new in zip(olds, changes) for edit in _in_place(text, old, new)]
    olds = olds if len(olds) == len(changes) else olds[:1] * len(changes) or [None] * len(changes)
    entries = [_lines(old, new) for old, new in zip(olds, changes)]
    if root.flow_style:
        maps = ["{" + ", ".join(lines) + "}" for lines in entries]
        body = f" [{', '.join(maps)}]" if as_list else f" {maps[0]}"
    else:
        margin = " " * root.start_mark.column
        found = re.search(rf"^{margin}([ \t]+)[^\s#]", text, re.MULTILINE)
        indent = "\n" + margin + (found[1] if found else "  ")
        maps = [(indent + "  " * as_list).join(lines) for lines in entries]
        body = "".join(indent + "- " * as_list + entry for entry in maps)
    if key is not None:
        return [(text.index(":", key.end_mark.index) + 1, _end(block), body)]
    if root.flow_style:
        return [(_end(root.value[-1][1]), _end(root.value[-1][1]), f', "expect":{body}')]
    closing = re.search(r"^(\.\.\.|---)\s*$", text[_end(root) :], re.MULTILINE)
    at = _end(root) + closing.start() if closing else len(text)
    return [(at, at, "\n" * (text[at - 1] not in "\r\n") + f"{margin}expect:{body}\n")]


def _is_block(node: Any) -> bool:
    return isinstance(node, yaml.MappingNode) and not node.flow_style


def _end(node: Any) -> int:
    """Where a node's own text ends; YAML's mark for a block lies past the comments that follow it."""
    while isinstance(node, yaml.CollectionNode) and not node.flow_style:
        node = node.value[-1][1] if isinstance(node, yaml.MappingNode) else node.value[-1]
    return int(node.end_mark.index)


def _key(path: str) -> str:
    return path if re.fullmatch(r"[\w.]+", path, re.ASCII) else json.dumps(path)


def _lines(old: Any, new: Changes) -> list[str]:
    pairs = old.value if isinstance(old, yaml.MappingNode) else ()
    written = {key.value: yaml.serialize(_flowing(value), width=10**6).split("\n")[0] for key, value in pairs}
    return [f"{_key(path)}: {written[path] if value is True else value}" for path, value in new.items() if value]


def _flowing(node: Any) -> Any:
    """The node in YAML's one-line style, without the tags that BaseLoader leaves."""
    if isinstance(node, yaml.ScalarNode):
        return yaml.ScalarNode(yaml.resolver.Resolver().resolve(yaml.ScalarNode, node.value, (True, False)), node.value)
    parts = [tuple(map(_flowing, entry)) if isinstance(entry, tuple) else _flowing(entry) for entry in node.value]
    return type(node)(node.tag, parts, flow_style=True)


def _in_place(text: str, old: Any, new: Changes) -> list[Edit]:
    edits = []
    for key, value in old.value:
        change = new.get(key.value, True)
        if change is False:  # a comment keeps the user's own words on that line
            edits += [(line.start() + key.start_mark.index, line.start() + key.start_mark.index, "# ")
                      for line in re.finditer("(?m)^", text[key.start_mark.index : _end(value)])]  # fmt: skip
        elif change is not True:
            is_inline = value.start_mark.line == key.start_mark.line
            start = value.start_mark.index if is_inline else text.index(":", key.end_mark.index) + 1
            edits.append((start, _end(value), " " * (not is_inline) + change))
    present = {key.value for key, _ in old.value}
    start = old.value[0][0].start_mark
    indent = text[start.index - start.column : start.index].replace("-", " ")
    added = "".join(f"\n{indent}{_key(path)}: {value}" for path, value in new.items() if value and path not in present)
    line_end = _end(old) + len(re.split("[\r\n]", text[_end(old) :], maxsplit=1)[0])
    return [*edits, (line_end, line_end, added)]
