// A file on its way to a session: the requests that it takes, and what they have said so far.

import { getLimits, sessionApi } from "../api.js";
import { bytes } from "../format.js";
import { checkName } from "../forms.js";
import { Casting } from "./roles.js";

const SAMPLE_BYTES = 2 ** 18;
const TEXT_FILE = /\.(csv|tsv|txt|log|jsonl|ndjson)$/i;
const MOST_SUFFIXES = 100;

export class Draft {
  casting = new Casting();
  /** What the form holds. */
  given = {};
  /** The session that it went to, and what was said then. */
  pushed = null;
  /** The first rows and the features, kept while a later reading fails. */
  head = null;
  features = null;
  /** Of the latest reading, one of these two. */
  report = null;
  error = null;
  /** Why the page cannot send the file. */
  tooLarge = null;
  #content = null;
  /** Whether only the start of the file is read, which gives no verdict on the rest. */
  isSample = false;

  constructor(file, isFolder) {
    this.file = file;
    if (isFolder) this.tooLarge = "The page takes one file, and not a folder.";
    this.isFolder = isFolder;
  }

  /** A name like the file's that no session has. */
  async freeName(signal) {
    const plain = this.file.name.replace(/(\.[^.]*)?(\.gz)?$/i, "").normalize("NFKD");
    const words = plain.replace(/\p{M}/gu, "").match(/[A-Za-z0-9]+/g) ?? ["log"];
    const stem = words.join("-").slice(0, 60);
    for (let n = 1; n <= MOST_SUFFIXES; n++) {
      const name = n > 1 ? `${stem}-${n}` : stem;
      const error = await sessionApi(name, signal)
        .describe()
        .then(
          () => null,
          (error) => error,
        );
      if (error) return name;
    }
    return `${stem}-${Date.now()}`;
  }

  /** The session's name, and the options of `push`. */
  request() {
    const { name = "", ...given } = this.given;
    // `push` would take a number for the name of a column that has it.
    if (this.head?.columns.includes(given.reward)) {
      given.reward = Number(given.reward).toExponential();
    }
    return [name, this.casting.options(given)];
  }

  async preview(signal) {
    try {
      if (this.isFolder) return;
      this.#content ??= await this.#load(signal);
      if (!this.#content) return;
      const report = await this.#send("/push/preview", signal);
      if (report.head && this.casting.confineTo(report.head.columns)) return this.preview(signal);
      this.casting.hear(report.roles);
      [this.head, this.features] = [report.head, report.config?.features ?? this.features];
      const { code, detail } = report.refusal ?? {};
      [this.report, this.error] = code ? [null, { code, message: detail }] : [report, null];
    } catch (error) {
      if (signal.aborted) return;
      [this.report, this.error] = [null, error];
      if (error.code === "too_large") this.tooLarge ??= `${error.message.split(". ")[0]}.`;
    }
  }

  async push() {
    const [name] = this.request();
    this.pushed = { ...(await this.#send("/push")), name };
  }

  #send(route, signal) {
    const [name, options] = this.request();
    checkName(name);
    const query = { ...options, filename: this.file.name.slice(-255) };
    return sessionApi(name, signal).upload(route, query, this.#content);
  }

  /** A copy, so that the rows that are pushed are those that were shown. */
  async #load(signal) {
    const { file } = this;
    const most = (await getLimits(signal)).max_body_bytes;
    if (file.size <= most) return new Blob([await file.arrayBuffer()]);
    this.tooLarge = `The file has ${bytes(file.size)}, and the page takes ${bytes(most)}.`;
    if (!TEXT_FILE.test(file.name)) return null;
    this.isSample = true;
    const start = new Uint8Array(await file.slice(0, Math.min(most, SAMPLE_BYTES)).arrayBuffer());
    const isWide = start[0] === 0xff; // In UTF-16, a zero follows the line's end.
    return new Blob([start.subarray(0, start.lastIndexOf(10) + 1 + isWide)]);
  }
}
