// A log's timestamps, which are BigInts: their labels, and round steps between them.

import { duration, instant, number } from "./format.js";

const digitsOf = { s: 0, ms: 3, us: 6, ns: 9 };
const day = 86400;
const roundSeconds = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, day];
// Dates are shown for the years 0 to 9999, and by default only from 1973 on.
const firstSecond = -62167219200n;
const lastSecond = 253402300799n;
const firstLikelySecond = 100000000n;

export const floorTo = (ts, step) => ts - (((ts % step) + step) % step);
export const minBigInt = (a, b) => (a < b ? a : b);
export const maxBigInt = (a, b) => (a > b ? a : b);

export class Scale {
  /** asTime is the user's choice, if any. Timestamps may well be sequence numbers. */
  constructor(log, asTime) {
    this.digits = digitsOf[log.unit];
    this.second = 10n ** BigInt(this.digits);
    const newest = BigInt(log.max ?? 0) / this.second;
    const looksLikeTime = (log.signed || newest >= firstLikelySecond) && newest <= lastSecond;
    this.asTime = asTime ?? (log.max === null || looksLikeTime);
  }

  /** A timestamp in full. */
  label(ts) {
    const whole = floorTo(ts, this.second);
    const seconds = whole / this.second;
    if (!this.asTime || seconds < firstSecond || seconds > lastSecond) return String(ts);
    const fraction = this.digits > 0 ? `.${String(ts - whole).padStart(this.digits, "0")}` : "";
    return instant(Number(seconds) * 1000).slice(0, 19) + fraction;
  }

  /** Two timestamps, with their date once if they share it. */
  range(start, end) {
    const first = this.label(start);
    const last = this.label(end);
    const date = first.slice(0, first.indexOf(" ") + 1);
    return `${first} to ${last.startsWith(date) ? last.slice(date.length) : last}`;
  }

  /** A timestamp on an axis whose ticks are a step apart. */
  tick(ts, step) {
    const label = this.label(ts);
    if (!label.includes(" ")) return label;
    if (ts % (BigInt(day) * this.second) === 0n) return label.slice(0, 10);
    if (step >= 60n * this.second) return label.slice(11, 16);
    return step >= this.second ? label.slice(11, 19) : label.slice(16);
  }

  length(step) {
    if (!this.asTime) return number(step);
    const millis = (Number(step) / Number(this.second)) * 1000;
    return millis >= 1 ? duration(millis) : `${number((step * 10n ** 9n) / this.second)} ns`;
  }

  /** The smallest round step that cuts a span into at most so many parts. */
  step(span, parts) {
    const fits = (step) => step * BigInt(parts) >= span;
    let unit = 1n;
    if (this.asTime && !fits(this.second)) {
      const step = roundSeconds.map((seconds) => BigInt(seconds) * this.second).find(fits);
      if (step) return step;
      unit = BigInt(day) * this.second;
    }
    for (; ; unit *= 10n) {
      const step = [unit, 2n * unit, 5n * unit].find(fits);
      if (step) return step;
    }
  }
}
