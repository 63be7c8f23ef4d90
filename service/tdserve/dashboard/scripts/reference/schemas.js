// JSON Schema in words.

import { h } from "../dom.js";
import { prose } from "./prose.js";

const CONSTRAINTS = {
  minimum: "≥",
  exclusiveMinimum: ">",
  maximum: "≤",
  exclusiveMaximum: "<",
  minLength: "length ≥",
  maxLength: "length ≤",
  minItems: "length ≥",
  maxItems: "length ≤",
  pattern: "matching",
};

const literal = (value) => h("code", JSON.stringify(value));
const joined = (parts, separator) => parts.map((part, i) => [i > 0 && separator, part]);
const choices = (schema) => (schema.anyOf ?? schema.oneOf)?.flatMap(choices) ?? [schema];

export function schemaEntry([name, schema]) {
  const fields = Object.entries(schema.properties ?? {}).map(([key, property]) =>
    field(key, schema.required?.includes(key) && "required", property),
  );
  return h(
    "section.card.entry",
    { id: `schema-${name}` },
    h("h3", h("a", { href: `#schema-${name}` }, name)),
    prose(schema.description),
    fields.length ? h("dl.fields", fields) : h("p.muted", typeOf(schema)),
  );
}

/** A row of a `dl.fields`. */
export function row(name, note, ...content) {
  return h("div", h("dt", h("code", name), note && h("span.hint", note)), h("dd", content));
}

export function field(name, note, schema) {
  const facts = [
    typeOf(schema),
    note !== "required" && schema.default != null && ["default ", literal(schema.default)],
    schema.examples && ["for example ", literal(schema.examples[0])],
  ];
  return row(
    name,
    note,
    prose(schema.description),
    h("p.type", joined(facts.filter(Boolean), " · ")),
  );
}

export function typeOf(schema) {
  return joined(choices(schema).map(oneType), " or ");
}

function oneType(schema) {
  if (schema.$ref) {
    const name = schema.$ref.split("/").at(-1);
    return h("a", { href: `#schema-${name}` }, name);
  }
  if ("const" in schema) return literal(schema.const);
  if (schema.enum) return joined(schema.enum.map(literal), " or ");
  const limits = Object.entries(CONSTRAINTS)
    .filter(([keyword]) => keyword in schema)
    .map(([keyword, words]) => `${words} ${bound(schema[keyword])}`);
  return [plainType(schema), limits.length > 0 && ` (${limits.join(", ")})`];
}

/** JavaScript would print 2^63 with its last digits wrong. */
function bound(value) {
  const power = Math.log2(value);
  return power >= 32 && Number.isInteger(power) && 2 ** power === value ? `2^${power}` : value;
}

function plainType({ type = "any JSON", format, items }) {
  if (!items) return format ?? type;
  return choices(items).length > 1
    ? ["array of (", typeOf(items), ")"]
    : ["array of ", typeOf(items)];
}
