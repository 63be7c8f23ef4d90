// Follow one session. Its count is cheap to read; all else is read again only when it has changed.

import { keepRefusal, version } from "./api.js";
import { poll } from "./poll.js";
import { readProgress, standing } from "./progress.js";

/**
 * `onChange()` follows every read, and `onProgress()` each new reading of the diagnostics.
 * `session` is null while it cannot be described.
 */
export function watchSession(api, signal, onChange, onProgress) {
  let session = null;
  let reading = {};

  const refresh = poll(signal, 1000, async () => {
    const { refusal, ...found } = await api.describe().catch(keepRefusal);
    session = refusal ? null : found;
    if (refusal) reading = { refusal };
    else if (!reading.version) reload();
    onChange();
  });

  const reload = poll(signal, 500, async () => {
    if (!session || version(session) === reading.version) return;
    const next = await readProgress(api, session);
    if (!session) return;
    reading = next;
    onChange();
    onProgress();
  });

  return { refresh, now: () => ({ session, ...standing(reading, session) }) };
}
