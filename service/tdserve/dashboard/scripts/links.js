// Each view has an address after the `#`, which can be bookmarked and shared.

export const MOST_COMPARED = 8;

export const LIST_LINK = "#/";
export const CREATION_LINK = "#/new";
export const UPLOAD_LINK = "#/upload";
export const sessionLink = (name) => `#/sessions/${name}`;
export const comparisonLink = (names) => `#/compare/${names.join(",")}`;

/** The view that an address names, and its sessions. A name never needs escaping. */
export function parseLink(hash) {
  const [, view, list] = hash.match(/^#\/(sessions|compare)\/(\w[^,]*(?:,\w[^,]*)*)$/) ?? [];
  return { view, names: [...new Set(list?.split(","))].slice(0, MOST_COMPARED) };
}
