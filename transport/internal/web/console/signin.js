// The form that asks for a token.

import { token } from "./api.js";
import { el } from "./dom.js";
import { monitor } from "./monitor.js";

export function signInView(signal) {
  // Without a name, the field could not reach a URL even if the form were submitted.
  const field = el("input", {
    id: "token",
    type: "password",
    required: true,
    pattern: "\\s*[!-~]+\\s*",
    autocomplete: "off",
    placeholder: "tl_…",
  });
  const problem = el("p.problem", { role: "alert" });
  const explain = () => {
    if (monitor.error?.code !== "WRONGPASS") return;
    problem.textContent = "That token is not valid on this node.";
    token.clear();
    field.select();
  };
  const onsubmit = (event) => {
    event.preventDefault();
    problem.textContent = "";
    token.set(field.value.trim());
    monitor.refresh();
  };
  monitor.addEventListener("change", explain, { signal });
  explain();
  queueMicrotask(() => field.focus());
  return {
    element: el(
      "form.card.sign-in",
      { onsubmit },
      el("h1", {}, "Sign in"),
      el(
        "p",
        {},
        "This node needs a token. One with read rights shows logs and transactions; admin rights add each member’s health.",
      ),
      el("label", { for: "token" }, "Token"),
      field,
      problem,
      el("button.primary", {}, "Sign in"),
      el("p.hint", {}, "Make one with ", el("code", {}, "tidelog token"), ". It is kept until this tab closes."),
    ),
  };
}
