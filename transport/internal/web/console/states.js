// What stands in for content that is empty, late or refused.

import { button, el } from "./dom.js";

export function empty(title, ...details) {
  const paragraphs = details.map((detail) => (typeof detail === "string" ? el("p", {}, detail) : detail));
  return el("div.state", {}, el("h2", {}, title), ...paragraphs);
}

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
