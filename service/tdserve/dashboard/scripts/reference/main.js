// The API reference, drawn from the server's own OpenAPI spec.

import { h } from "../dom.js";
import { notice } from "../widgets.js";
import { methodLabel, operationEntry, titleOf } from "./operations.js";
import { prose } from "./prose.js";
import { schemaEntry } from "./schemas.js";

const main = document.querySelector("main");

try {
  const response = await fetch("openapi.json");
  if (!response.ok) throw new Error(`The server answered ${response.status}.`);
  main.replaceChildren(...reference(await response.json()));
  await document.fonts.ready;
  document.getElementById(location.hash.slice(1))?.scrollIntoView();
} catch (error) {
  main.replaceChildren(notice("bad", "The reference could not be loaded", error.message));
}

function reference({ info, paths, components }) {
  const groups = groupsOf(paths);
  const introduction = h(
    "header.introduction",
    h("h1", "API reference"),
    prose(info.description),
    h("p.muted", `Version ${info.version} · `, h("a", { href: "openapi.json" }, "openapi.json")),
  );
  const chapter = (title, entries) => [h("h2.chapter", { id: title }, title), entries];
  const article = h(
    "article.stack",
    introduction,
    groups.map(([tag, operations]) =>
      chapter(
        tag,
        operations.map((each) => operationEntry(each, components.securitySchemes)),
      ),
    ),
    chapter("Schemas", Object.entries(components.schemas).map(schemaEntry)),
  );
  return [contents([...groups, ["Schemas", []]]), article];
}

/** Operations by tag. The spec lists the busiest routes first, but a reader starts at Sessions. */
function groupsOf(paths) {
  const groups = new Map([["Sessions", []]]);
  for (const [path, methods] of Object.entries(paths)) {
    for (const [method, operation] of Object.entries(methods)) {
      const [tag] = operation.tags;
      groups.set(tag, [...(groups.get(tag) ?? []), { path, method, ...operation }]);
    }
  }
  return [...groups];
}

function contents(groups) {
  const link = (each) => h("a", { href: `#${each.operationId}` }, methodLabel(each), titleOf(each));
  return h(
    "nav.contents",
    { "aria-label": "Contents" },
    groups.map(([tag, operations]) => [
      h("a.group", { href: `#${tag}` }, tag),
      operations.map(link),
    ]),
  );
}
