// What stands in for content that is empty, late or refused.

import { button, el } from "./dom.js";

export const empty = (title, ...details) => el("div.state", {}, el("h2", {}, title), ...details.map((d) => (typeof d === "string" ? el("p", {}, d) : d)));

export const loading = () => el("div.state.loading", {}, el("p", {}, "Loading…"));

const titles = {
  TRYAGAIN: "The cluster cannot answer right now",
  NOPERM: "This token may not see that",
  UNREACHABLE: "This node does not answer",
};

export function failure(error, retry) {
  const state = empty(titles[error.code] ?? "That did not work", error.message, retry && button("Try again", retry));
  state.classList.add("failed");
  state.role = "alert";
  return state;
}
