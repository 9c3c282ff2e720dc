// The cluster's health in the top bar, and a banner when something needs saying.

import { el, patch } from "./dom.js";
import { monitor } from "./monitor.js";

const newsMillis = 10000;

function summary({ status, error, members, leaderless }) {
  if (error) return ["bad", "Not connected"];
  if (leaderless) return ["bad", "No quorum"];
  const unhealthy = members?.filter((member) => member.problem).length;
  if (unhealthy)
    return ["warn", `${status.raft_leader} leads · ${members.length - unhealthy} of ${members.length} healthy`];
  const nodes = status.members.length === 1 ? "1 node" : `${status.members.length} nodes`;
  return ["ok", `${status.raft_leader} leads · ${nodes}`];
}

function notice({ status, error, members, leaderless, events, needsToken }) {
  const say = (tone, title, ...text) => el(`p.notice.${tone}`, {}, el("strong", {}, title), " ", ...text);
  if (needsToken || !status) return null;
  if (error) {
    const others = (members ?? []).filter((member) => member.id !== status.node_id && member.http_addr);
    const links = others.flatMap((member) => [
      " ",
      el("a", { href: `${location.protocol}//${member.http_addr}/${location.hash}` }, member.name),
    ]);
    return say(
      "bad",
      `${status.name} does not answer.`,
      "What you see may be old. The console keeps trying.",
      links.length > 0 && " Other consoles:",
      ...links,
    );
  }
  if (leaderless) {
    return say(
      "bad",
      "No quorum.",
      `${status.name} knows no leader, so it takes no writes. Logs are read from its own copy, which may be behind.`,
    );
  }
  const latest = events.at(-1);
  if (latest && Date.now() - latest.at < newsMillis) return say("news", "New leader.", `${latest.text}.`);
  return null;
}

export function showHealth(pill, banner) {
  monitor.addEventListener("change", () => {
    pill.hidden = !monitor.status;
    if (monitor.status) {
      const [tone, text] = summary(monitor);
      pill.className = `pill ${tone}`;
      patch(pill, el("span", {}, text));
    }
    patch(banner, notice(monitor));
  });
}
