// A file may be dropped on any view. It waits here until the upload view takes it.

import { UPLOAD_LINK } from "../links.js";

let waiting = null;

/** `{file, isFolder, others}` for the latest drop, once. */
export function takeDrop() {
  const drop = waiting;
  waiting = null;
  return drop;
}

export function listenForDrops() {
  const hasFiles = (event) => event.dataTransfer.types.includes("Files");
  const light = (on) => document.body.classList.toggle("dropping", on);
  addEventListener("dragover", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    light(true);
  });
  addEventListener("dragleave", (event) => event.relatedTarget || light(false));
  addEventListener("drop", (event) => {
    light(false);
    const { files, items } = event.dataTransfer;
    if (!files.length) return;
    event.preventDefault();
    const isFolder = Boolean(items[0].webkitGetAsEntry()?.isDirectory);
    waiting = { file: files[0], isFolder, others: files.length - 1 };
    if (location.hash === UPLOAD_LINK) document.dispatchEvent(new Event("dropped"));
    else location.hash = UPLOAD_LINK;
  });
}
