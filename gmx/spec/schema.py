"""Pieces of JSON Schema (draft-07). The readers take their valid keys from these, so the two cannot drift apart."""

import re
from collections.abc import Iterable
from typing import Any

from gmx.spec.items import Schema


def described(schema: Schema, description: str) -> Schema:
    return {**schema, "description": description}


def record(required: Iterable[str] = (), /, **properties: Schema) -> Schema:
    needed = {"required": list(required)} if required else {}
    return {"type": "object", "properties": properties, "additionalProperties": False, **needed}


def named(values: Schema) -> Schema:
    return {"type": "object", "additionalProperties": values}


def listing(entry: Schema) -> Schema:
    return {"type": "array", "items": entry}


def either(*choices: Schema) -> Schema:
    return {"anyOf": list(choices)}


def words(choices: Iterable[str]) -> Schema:
    return {"enum": list(choices)}


NUMBER: Schema = {"type": ["number", "string"]}
FORMULA = NUMBER
TEXT: Schema = {"type": "string"}
FLAG: Schema = {"type": ["boolean", "string"]}
NUMBERS = listing(NUMBER)
PAIR = {**NUMBERS, "minItems": 2, "maxItems": 2}
RANGE = either(NUMBER, PAIR)
AXIS_FORMS = record(integers=PAIR, values=NUMBERS, grid=PAIR, points=NUMBER)
SPACE = named(either(RANGE, AXIS_FORMS))
WHERE = described(either(FORMULA, listing(FORMULA)), "Inequalities and linear equalities that cut the space down.")
LAW_NAMES = ("normal", "uniform", "beta", "gamma", "lognormal", "binomial", "poisson")
LAWS = dict.fromkeys(LAW_NAMES, either(NUMBER, NUMBERS))
LIKE = record(["order"], **LAWS, data=either(TEXT, NUMBERS, named(NUMBERS)), column=TEXT, of=TEXT, order=NUMBER)
MOMENTS: Schema = {
    "type": ["object", "null"],
    "description": "What is known of the distribution: E(...), P(...), Var, SD, Cov, power, binomial, like.",
    "properties": {"power": listing(RANGE), "binomial": listing(RANGE), "like": either(LIKE, listing(LIKE))},
    "additionalProperties": RANGE,
}


def _any_spelling(word: str) -> str:
    letters = (f"[{c.upper()}{c.lower()}]" if c.isalpha() else "[-_]" if c in "-_" else re.escape(c) for c in word)
    return "^" + "".join(letters) + "$"


def lenient(schema: Any) -> Any:
    """The schema with keys and fixed words accepted in any letter case, as gmx accepts them."""
    if isinstance(schema, list):
        return [lenient(entry) for entry in schema]
    if not isinstance(schema, dict):
        return schema
    result = {key: lenient(value) for key, value in schema.items() if key != "properties"}
    if "enum" in schema:
        spellings = {"type": "string", "pattern": "|".join(map(_any_spelling, schema["enum"]))}
        result["anyOf"] = [{"enum": result.pop("enum")}, spellings]
    if "properties" in schema:
        result["properties"] = {key: lenient(value) for key, value in schema["properties"].items()}
        result["patternProperties"] = {_any_spelling(key): value for key, value in result["properties"].items()}
    if needed := result.pop("required", ()):
        absent = [{"propertyNames": {"not": {"pattern": _any_spelling(key)}}} for key in needed]
        result["allOf"] = [*result.get("allOf", ()), *({"not": lacking} for lacking in absent)]
    return result
