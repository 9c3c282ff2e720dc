// The section with the keys on one side, and the chosen log on the other.

import { el } from "./dom.js";
import { keyList } from "./keys.js";
import { logView } from "./log.js";
import { empty } from "./states.js";
import { childController } from "./tasks.js";

export function logsView(signal) {
  const keys = keyList(signal);
  const pane = el("div.pane");
  const element = el("div.logs", {}, keys.element, pane);
  let open = null;

  function update({ key, from, to }) {
    if (!open || key !== open.key) {
      const byKeyboard = document.activeElement.matches(":focus-visible");
      open?.controller.abort();
      const controller = childController(signal);
      open = { key, controller, view: key === undefined ? null : logView(key, controller.signal) };
      pane.replaceChildren(
        open.view?.element ?? empty("Pick a log", "Choose a key to see its entries over time. Press / to search."),
      );
      element.classList.toggle("has-log", key !== undefined);
      keys.select(key);
      if (byKeyboard) open.view?.focus();
    }
    open.view?.showRange(from, to);
  }
  return { element, update };
}
