// The button that turns a live tail on and off, and shows whether it is connected.

import { button } from "./dom.js";
import { follow } from "./tail.js";
import { within } from "./tasks.js";

/** It starts on. The options are those of follow, which starts afresh each time. */
export function liveButton(signal, { params, onnews, onerror }) {
  let tailing = null;
  const control = button("Live", flip, { class: "live" });
  const reporting = (connected, next) => (...news) => {
    control.classList.toggle("connected", connected);
    next?.(...news);
  };
  function flip() {
    tailing?.abort();
    tailing = tailing ? null : within(signal);
    control.ariaPressed = String(tailing !== null);
    control.classList.remove("connected");
    if (tailing) follow(params, tailing.signal, reporting(true, onnews), reporting(false, onerror));
  }
  flip();
  return control;
}
