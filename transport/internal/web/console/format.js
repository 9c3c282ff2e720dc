// Numbers, for people.

export const number = (n) => n.toLocaleString("en-US");

export const counted = (n, one, many = `${one}s`) => `${number(n)} ${n === 1 ? one : many}`;

export function size(bytes) {
  if (bytes === null) return "unknown";
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  const scaled = bytes / 1024 ** power;
  return `${scaled.toFixed(power > 0 && scaled < 100 ? 1 : 0)} ${units[power]}`;
}

const durationUnits = [
  [864e5, "d"],
  [36e5, "h"],
  [6e4, "min"],
  [1e3, "s"],
];

export function duration(millis) {
  const [length, name] = durationUnits.find(([length]) => millis >= length) ?? [1, "ms"];
  return `${number(Number((millis / length).toFixed(1)))} ${name}`;
}

/** An instant in milliseconds, as "2026-01-31 09:00:00.000" in UTC. */
export const instant = (millis) => new Date(millis).toISOString().slice(0, -1).replace("T", " ");
