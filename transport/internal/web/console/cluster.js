// The section about the cluster and this node.

import { el, patch } from "./dom.js";
import { counted, duration, instant, number, size } from "./format.js";
import { monitor } from "./monitor.js";

const sparkBars = 40;

const tile = (name, figure, detail) => el("div.card.tile", {}, el("h2", {}, name), el("p.figure", {}, figure), detail);
const hint = (text) => el("p.hint", {}, text);

/** A tile for how fast a counter of the status grows. */
function rateTile(name, field, format) {
  const { samples } = monitor;
  const between = (a, b) => Math.max((1000 * (b[field] - a[field])) / (b.at - a.at), 0);
  const rates = samples
    .slice(1)
    .map((sample, i) => between(samples[i], sample))
    .slice(-sparkBars);
  const peak = Math.max(...rates, 1);
  const padding = Array(sparkBars - rates.length).fill(0);
  const bars = [...padding, ...rates].map((rate) => {
    const bar = el("div");
    bar.style.height = `max(1px, ${(100 * rate) / peak}%)`;
    return bar;
  });
  const spark = el("div.spark", { "aria-hidden": "true" }, ...bars);
  const figure = rates.length > 0 ? format(between(samples.at(-6) ?? samples[0], samples.at(-1))) : "–";
  return tile(name, figure, spark);
}

function table(headings, rows) {
  const headCell = (heading) => el("th", { scope: "col" }, heading);
  const bodyCell = (cell, i) => el("td", { "data-heading": headings[i] }, cell);
  const head = el("thead", {}, el("tr", {}, ...headings.map(headCell)));
  const body = el("tbody", {}, ...rows.map((cells) => el("tr", {}, ...cells.map(bodyCell))));
  const attributes = { tabindex: "0", role: "group", "aria-label": "Members" };
  return el("div.scroll", attributes, el("table.members", {}, head, body));
}

const roleTag = (role) => el("span.tag", { "data-kind": role }, role);

function healthPill(member) {
  if (!member.reachable) return el("span.pill.bad", { title: member.problem }, "unreachable");
  if (member.problem) return el("span.pill.warn", {}, member.problem);
  return el("span.pill.ok", {}, "healthy");
}

function memberRow(member, status) {
  const known = (text) => (member.reachable ? text : "–");
  return [
    el("strong", {}, member.name, member.id === status.node_id && el("span.hint", {}, " this node")),
    roleTag(member.role),
    healthPill(member),
    known(counted(member.lag, "entry", "entries")),
    known(size(member.disk_bytes)),
    known(size(member.disk_free_bytes)),
    member.addr,
    member.version,
  ];
}

function memberTable({ status, members }) {
  if (!members) {
    const rows = status.members.map((addr) => [addr, roleTag(addr === status.raft_leader_addr ? "leader" : "member")]);
    return table(["Address", "Role"], rows);
  }
  const rows = members.map((member) => memberRow(member, status));
  return table(["Name", "Role", "Health", "Lag", "Data", "Disk free", "Address", "Version"], rows);
}

const nodeFacts = (s) =>
  Object.entries({
    Role: s.raft_state,
    "Up for": duration(s.uptime_in_seconds * 1000),
    "RESP clients": number(s.connected_clients),
    Segments: `${size(s.segment_bytes)}, ${counted(s.l0_segments + s.l1_segments, "file")}`,
    History: size(s.history_bytes),
    "Raft log": size(s.raft_log_bytes),
    Memtable: size(s.memtable_bytes),
    "Page cache": size(s.cache_bytes),
    "Disk free": size(s.disk_free_bytes),
  }).map(([name, value]) => el("div", {}, el("dt", {}, name), el("dd", {}, value)));

const eventItem = ({ at, text }) => el("li", {}, el("span.when", {}, `${instant(at).slice(11, 19)} UTC`), text);

const card = (title, ...content) => el("section.card", {}, el("div.card-head", {}, el("h2", {}, title)), ...content);

export function clusterView(signal) {
  const about = hint();
  const tiles = el("div.tiles");
  const members = el("div");
  const node = el("dl.node");
  const events = el("ul.events");
  const rights = el("p.hint.foot", {}, "A token with admin rights also shows each member’s health, lag and disk.");

  function draw() {
    const { status: s } = monitor;
    if (!s) return;
    const cluster = s.cluster_id && ` · cluster ${s.cluster_id}`;
    about.textContent = `As ${s.name} sees it · tidelog ${s.tidelog_version}${cluster}`;
    patch(
      tiles,
      tile("Leader", s.raft_leader || "None", hint(`term ${number(s.raft_term)}`)),
      tile("Logs", number(s.logs), hint(`latest t ${number(s.last_t)}`)),
      rateTile("Transactions", "last_t", (rate) => `${number(Number(rate.toFixed(rate < 100 ? 1 : 0)))}/s`),
      rateTile("Segment writes", "segment_bytes_written", (rate) => `${size(rate)}/s`),
    );
    // The frame stays, and with it the focus and how far it is scrolled.
    const fresh = memberTable(monitor);
    if (members.firstChild) patch(members.firstChild, fresh.firstChild);
    else members.append(fresh);
    rights.hidden = s.token.rights === "admin";
    patch(node, ...nodeFacts(s));
    const items = monitor.events.toReversed().map(eventItem);
    patch(events, ...items, monitor.events.length === 0 && el("li.hint", {}, "None since this page was opened."));
  }

  monitor.addEventListener("change", draw, { signal });
  draw();
  return {
    element: el(
      "div.page.stack",
      {},
      el("header.page-head", {}, el("div", {}, el("h1", {}, "Cluster"), about)),
      tiles,
      card("Members", members, rights),
      el("div.halves", {}, card("This node", node), card("Changes of leader", events)),
    ),
  };
}
