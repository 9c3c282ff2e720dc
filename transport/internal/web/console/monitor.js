// Polls the node, and remembers what it said. Listen for "change".

import { get } from "./api.js";
import { refresher } from "./tasks.js";

const pollMillis = 1000;
const timeoutMillis = 8000;
const maxSamples = 60;
const maxEvents = 20;

class Monitor extends EventTarget {
  /** The latest status, and the error if the latest poll failed. */
  status = null;
  error = null;
  /** Null unless the token has admin rights. */
  members = null;
  /** Recent statuses with their times, and recent changes of leader, oldest first. */
  samples = [];
  events = [];
  #lastLeader = "";

  get leaderless() {
    return this.status?.raft_leader === "";
  }

  /** The parameter that lets a read go on without a quorum while there is none. */
  get stale() {
    return this.leaderless || undefined;
  }

  get needsToken() {
    return ["NOAUTH", "WRONGPASS"].includes(this.error?.code);
  }

  start() {
    const forever = new AbortController().signal;
    const status = refresher(forever, (signal) => this.#pollStatus(signal));
    const members = refresher(forever, () => this.#pollMembers());
    this.refresh = status.now;
    status.now();
    setInterval(() => {
      if (!document.hidden && !this.needsToken) status.soon();
    }, pollMillis);
    // Members are polled separately, since asking a member that is down takes a while.
    this.addEventListener("polled", members.soon);
  }

  async #pollStatus(signal) {
    try {
      const status = await get("status", {}, AbortSignal.any([signal, AbortSignal.timeout(timeoutMillis)]));
      this.#noteLeader(status);
      if (status.uptime_in_seconds < this.status?.uptime_in_seconds) this.samples = [];
      this.samples = [...this.samples.slice(-maxSamples), { ...status, at: performance.now() }];
      this.status = status;
      this.error = null;
      this.dispatchEvent(new Event("polled"));
    } catch (error) {
      if (signal.aborted) return;
      this.error = error;
      if (this.needsToken) {
        this.status = null;
        this.members = null;
      }
    }
    this.dispatchEvent(new Event("change"));
  }

  async #pollMembers() {
    if (this.status?.token.rights !== "admin") return;
    // The status poll reports what is wrong with the node.
    const reply = await get("members", {}, AbortSignal.timeout(timeoutMillis)).catch(() => null);
    this.members = reply?.members ?? this.members;
    this.dispatchEvent(new Event("change"));
  }

  #noteLeader({ raft_leader: leader, raft_term: term }) {
    if (this.status && leader !== this.status.raft_leader) {
      const from = this.#lastLeader && this.#lastLeader !== leader ? ` from ${this.#lastLeader}` : "";
      const text = leader
        ? `${leader} took the lead${from} in term ${term}`
        : `${this.#lastLeader} is no longer known to lead`;
      this.events = [...this.events.slice(1 - maxEvents), { at: Date.now(), text }];
    }
    this.#lastLeader = leader || this.#lastLeader;
  }

  /** Calls back whenever the node gains or loses its leader, or stops or starts answering. */
  whenAvailabilityChanges(signal, callback) {
    const availability = () => `${this.leaderless} ${!this.error}`;
    let known = availability();
    const onchange = () => {
      const current = availability();
      if (current === known) return;
      known = current;
      callback();
    };
    this.addEventListener("change", onchange, { signal });
  }
}

export const monitor = new Monitor();
