// Picks the view for the route. A view is {element, update?}, and works until its signal aborts.

import { token } from "./api.js";
import { clusterView } from "./cluster.js";
import { el } from "./dom.js";
import { showHealth } from "./health.js";
import { logsView } from "./logs.js";
import { monitor } from "./monitor.js";
import { currentRoute } from "./route.js";
import { signInView } from "./signin.js";
import { empty, failure, loading } from "./states.js";
import { wireTheme } from "./theme.js";
import { transactionsView } from "./transactions.js";

const sections = new Map([
  ["logs", logsView],
  ["transactions", transactionsView],
  ["cluster", clusterView],
]);
const loadingView = () => ({ element: loading() });
const unreachableView = () => ({ element: failure(monitor.error, monitor.refresh) });
const notFoundView = () => ({ element: empty("There is no such page", el("a", { href: "#/logs" }, "Go to the logs")) });

const byId = (id) => document.getElementById(id);
let shown = null;

function pick(section) {
  if (monitor.needsToken) return signInView;
  if (!monitor.status) return monitor.error ? unreachableView : loadingView;
  return sections.get(section) ?? notFoundView;
}

function show() {
  const { section, params } = currentRoute();
  const make = pick(section);
  byId("sign-out").hidden = !monitor.status || !token.get();
  if (make !== shown?.make) {
    shown?.controller.abort();
    const controller = new AbortController();
    shown = { make, controller, ...make(controller.signal) };
    byId("view").replaceChildren(shown.element);
  }
  if (shown.hash === location.hash) return;
  shown.hash = location.hash;
  document.title = "tidelog";
  for (const link of document.querySelectorAll(".top nav a")) {
    link.ariaCurrent = link.hash === `#/${section}` ? "page" : null;
    if (link.ariaCurrent) document.title = `${link.textContent} · tidelog`;
  }
  shown.update?.(params);
}

byId("sign-out").addEventListener("click", () => {
  token.clear();
  location.reload();
});
wireTheme(byId("theme"));
showHealth(byId("health"), byId("banner"));
addEventListener("hashchange", show);
monitor.addEventListener("change", show);
monitor.start();
show();
