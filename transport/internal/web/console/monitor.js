// Polls the node, and remembers what it said. Listen for "change".

import { get } from "./api.js";
import { refresher } from "./tasks.js";

const [pollMillis, patienceMillis, maxSamples, maxEvents] = [1000, 8000, 60, 20];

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
    const [status, members] = [refresher(forever, (signal) => this.#pollStatus(signal)), refresher(forever, () => this.#pollMembers())];
    this.refresh = status.now;
    status.now();
    setInterval(() => {
      if (!document.hidden && !this.needsToken) status.soon();
    }, pollMillis);
    // Apart, since asking a member that is down takes a while.
    this.addEventListener("polled", members.soon);
  }

  async #pollStatus(signal) {
    try {
      const status = await get("status", {}, AbortSignal.any([signal, AbortSignal.timeout(patienceMillis)]));
      this.#noteLeader(status);
      if (status.uptime_in_seconds < this.status?.uptime_in_seconds) this.samples = [];
      this.samples = [...this.samples.slice(-maxSamples), { ...status, at: performance.now() }];
      [this.status, this.error] = [status, null];
      this.dispatchEvent(new Event("polled"));
    } catch (error) {
      if (signal.aborted) return;
      this.error = error;
      if (this.needsToken) [this.status, this.members] = [null, null];
    }
    this.dispatchEvent(new Event("change"));
  }

  async #pollMembers() {
    if (this.status?.token.rights !== "admin") return;
    // The status poll reports what is wrong with the node.
    const reply = await get("members", {}, AbortSignal.timeout(patienceMillis)).catch(() => null);
    this.members = reply?.members ?? this.members;
    this.dispatchEvent(new Event("change"));
  }

  #noteLeader({ raft_leader: leader, raft_term: term }) {
    if (this.status && leader !== this.status.raft_leader) {
      const from = this.#lastLeader && this.#lastLeader !== leader ? ` from ${this.#lastLeader}` : "";
      const text = leader ? `${leader} took the lead${from} in term ${term}` : `${this.#lastLeader} is no longer known to lead`;
      this.events = [...this.events.slice(1 - maxEvents), { at: Date.now(), text }];
    }
    this.#lastLeader = leader || this.#lastLeader;
  }

  /** Calls back whenever the node gains or loses its leader, or stops or starts answering. */
  whenAvailabilityChanges(signal, callback) {
    const availability = () => `${this.leaderless} ${!this.error}`;
    let known = availability();
    this.addEventListener("change", () => known !== (known = availability()) && callback(), { signal });
  }
}

export const monitor = new Monitor();
