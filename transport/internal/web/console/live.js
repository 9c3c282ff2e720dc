// The button that turns a live tail on and off, and shows whether it is connected.

import { button } from "./dom.js";
import { follow } from "./tail.js";
import { within } from "./tasks.js";

/** It starts on. Each time that it is turned on, begin() returns {params, onnews, onerror} for follow. */
export function liveButton(signal, begin) {
  let tailing = null;
  const control = button("Live", flip, { class: "live" });
  const reporting = (connected, next) => (news) => {
    control.classList.toggle("connected", connected);
    next?.(news);
  };
  function flip() {
    tailing?.abort();
    tailing = tailing ? null : within(signal);
    control.ariaPressed = String(tailing !== null);
    control.classList.remove("connected");
    if (!tailing) return;
    const { params, onnews, onerror } = begin();
    follow(params, tailing.signal, reporting(true, onnews), reporting(false, onerror));
  }
  flip();
  return control;
}
