// The button that turns a live tail on and off, and shows whether it is connected.

import { button } from "./dom.js";
import { follow } from "./tail.js";
import { childController } from "./tasks.js";

/** It starts on. The options are those of follow, which starts afresh each time. */
export function liveButton(signal, { params, ondata, onerror }) {
  let tailing = null;
  const control = button("Live", toggle, { class: "live" });
  const reporting =
    (connected, next) =>
    (...args) => {
      control.classList.toggle("connected", connected);
      next?.(...args);
    };
  function toggle() {
    tailing?.abort();
    tailing = tailing ? null : childController(signal);
    control.ariaPressed = String(tailing !== null);
    control.classList.remove("connected");
    if (tailing) follow(params, tailing.signal, reporting(true, ondata), reporting(false, onerror));
  }
  toggle();
  return control;
}
