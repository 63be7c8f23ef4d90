// The key, kept for this tab only, and the form that asks for it.

const ITEM = "tdserve-key";
const [form, input, complaint, forget] = ["key-prompt", "key", "key-complaint", "forget-key"].map(
  (id) => document.getElementById(id),
);

let key = withStorage((storage) => storage.getItem(ITEM));
let asking = null;

forget.hidden = !key;
forget.onclick = forgetKey;

export const currentKey = () => key;

/** Reloading also clears whatever the key has shown. */
export function forgetKey() {
  withStorage((storage) => storage.removeItem(ITEM));
  location.reload();
}

/** Resolves, and fires `unlocked`, once the user gives a key for which `check` does not throw. */
export function askForKey(check) {
  asking ??= new Promise((resolve) => {
    document.querySelector("dialog[open]")?.close(); // It would leave the form inert.
    form.hidden = false;
    complaint.textContent = key ? "The server no longer takes the key that you gave." : "";
    input.focus();
    form.onsubmit = async (event) => {
      event.preventDefault();
      const candidate = input.value.trim();
      try {
        if (!/^[ -~]+$/.test(candidate)) throw new Error("A key is printable ASCII text.");
        await check(candidate);
      } catch (error) {
        complaint.textContent = error.message;
        input.select();
        return;
      }
      key = candidate;
      withStorage((storage) => storage.setItem(ITEM, key));
      form.reset();
      [form.hidden, forget.hidden, asking] = [true, false, null];
      document.dispatchEvent(new Event("unlocked"));
      resolve();
    };
  });
  return asking;
}

/** A browser that blocks site data throws here. The key then lasts until the next reload. */
function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}
