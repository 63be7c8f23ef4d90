// One route: what it takes, what it answers, and a command that calls it.

import { h } from "../dom.js";
import { codeBlock, SERVER } from "../widgets.js";
import { sentence } from "../words.js";
import { prose } from "./prose.js";
import { field, row, typeOf } from "./schemas.js";

const JSON_TYPE = "application/json";
const FILE_TYPE = "application/octet-stream";
const TONES = { get: "good", post: "busy", put: "caution", delete: "bad" };

export const titleOf = (operation) => sentence(operation.operationId);

export function methodLabel({ method }) {
  return h("span.method", { class: TONES[method] }, method.toUpperCase());
}

export function operationEntry(operation, schemes) {
  const { operationId: id, path, description, parameters = [], requestBody, security } = operation;
  const responses = Object.entries(operation.responses);
  const successes = responses.filter(([status]) => status < 400);
  const errors = responses.filter(([status]) => status >= 400);
  const keys = security
    ?.flatMap(Object.keys)
    .map((name) => prose(`Key: ${schemes[name].description}`));
  return h(
    "section.card.entry",
    { id },
    h(
      "header",
      h("h3", h("a", { href: `#${id}` }, titleOf(operation))),
      h("p.route", methodLabel(operation), h("code", path)),
    ),
    prose(description),
    codeBlock(curl(operation)),
    keys && h("div.hint", keys),
    part("Parameters", parameters.map(parameter)),
    part("Body", Object.entries(requestBody?.content ?? {}).map(body)),
    part("Reply", successes.map(reply)),
    errors.length > 0 &&
      h(
        "details",
        h("summary", `Errors: ${errors.map(([status]) => status).join(", ")}`),
        h("dl.fields", errors.map(reply)),
      ),
  );
}

function part(title, rows) {
  return rows.length > 0 && [h("h4", title), h("dl.fields", rows)];
}

function parameter({ name, in: place, required, schema, description }) {
  return field(name, required ? `${place}, required` : place, { description, ...schema });
}

function body([mediaType, { schema, ...media }]) {
  const examples = examplesOf(media).map(codeBlock);
  return row(
    mediaType,
    null,
    prose(schema.description),
    h("p.type", typeOf(schema)),
    examples.length > 0 && h("details", h("summary", "Examples"), examples),
  );
}

function reply([status, { description, content = {} }]) {
  const types = Object.entries(content).map(([mediaType, { schema = {} }]) =>
    h("p.type", typeOf(schema), ` as ${mediaType}`),
  );
  return row(status, null, description !== "Successful Response" && prose(description), types);
}

function examplesOf({ example, examples = {} }) {
  if (example) return [example.trimEnd()];
  return Object.values(examples).map(({ value }) => JSON.stringify(value).replace(/[,:]/g, "$& "));
}

function curl({ method, path, parameters = [], requestBody, responses }) {
  const example = (_, name) => parameters.find((p) => p.name === name).schema.examples?.[0] ?? name;
  const words = [
    "curl",
    method !== "get" && `-X ${method.toUpperCase()}`,
    responses[200]?.content?.[FILE_TYPE] && "-OJ",
    SERVER + path.replace(/{(\w+)}/g, example),
  ];
  const lines = [words.filter(Boolean).join(" ")];
  const [mediaType, media] = Object.entries(requestBody?.content ?? {})[0] ?? [];
  if (media) {
    const [text] = examplesOf(media);
    if (mediaType !== JSON_TYPE) lines.push(`-H 'Content-Type: ${mediaType}'`);
    lines.push(text ? `-d '${text}'` : "--data-binary @FILE");
  }
  return lines.join(" \\\n  ");
}
