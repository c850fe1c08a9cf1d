"""Dotted paths into a spec, for --set and sweeps."""

import re

from gmx.errors import Mark, SpecError, quoted
from gmx.formula.tokens import canonical, plain
from gmx.spec.items import Item, folded
from gmx.spec.yaml_tree import parse_yaml

# Under these keys the names are the user's own, so their letter case counts.
_OWN_NAMES = {"let", "theta", "region", "variables", "outcomes", "weights", "prior", "points"}
NULL = ("~", "null")


def split_outside_brackets(text: str, separator: str) -> list[str]:
    parts, depth = [""], 0
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        if letter == separator and depth == 0:
            parts.append("")
        else:
            parts[-1] += letter
    return parts


def parse_setting(text: str) -> tuple[str, Item]:
    """PATH=VALUE, where the value is YAML."""
    path, *rest = split_outside_brackets(text, "=")
    place = f"--set {path.strip()}"
    if not rest or not path.strip():
        raise SpecError(f"{quoted(text)} is not PATH=VALUE. Write it as in --set rule.n=20.", Mark("--set"))
    value = "=".join(rest).strip()
    return path.strip(), Item(value, Mark(place)) if value in NULL else parse_yaml(value, place)


def _spelling(key: str) -> str:
    """One form for E[mu**2], E(μ²) and E(mu ^ 2)."""
    text = canonical(plain(key)).replace(" ", "").replace("**", "^")
    return re.sub(r"^\w+(?=\()", lambda head: head[0].lower(), re.sub(r"\^\((\d+)\)", r"^\1", text))


def is_same_path(first: str, second: str) -> bool:
    def steps(path: str) -> list[str]:
        head, *rest = split_outside_brackets(path, ".")
        return [
            folded(head),
            *(_spelling(step if folded(head) in _OWN_NAMES or "(" in step else folded(step)) for step in rest),
        ]

    return steps(first) == steps(second)


def _key_in(parent: Item, key: str) -> str:
    same = [written for written in parent.value if _spelling(written) == _spelling(key)]
    if not same and folded(parent.name) not in _OWN_NAMES and "(" not in key:
        same = [written for written in parent.value if folded(written) == folded(key)]
    return same[0] if same else key


def assign(tree: Item, path: str, value: Item) -> None:
    """Put the value at the path, making mappings on the way. A null value removes the entry."""
    parent, steps = tree, [step.strip() for step in split_outside_brackets(path, ".")]
    for position, step in enumerate(steps):
        key: str | int
        if isinstance(parent.value, list):
            if not (step.isascii() and step.isdigit() and len(step) < 9 and int(step) < len(parent.value)):
                raise value.key_error(
                    f"in {quoted(path)}, {quoted(parent.name)} is a list. "
                    f"Name an entry by its position, 0 to {len(parent.value) - 1}."
                )
            key, name = int(step), parent.name
        else:
            if not parent.is_map:
                parent.value = {}
            key = name = _key_in(parent, step)
            parent.value.setdefault(key, Item({}, value.mark, name, value.key_mark))
        if position < len(steps) - 1:
            parent = parent.value[key]
        elif value.is_text and value.value in NULL:
            del parent.value[key]
        else:
            parent.value[key] = Item(value.copy().value, value.mark, name, value.key_mark)
