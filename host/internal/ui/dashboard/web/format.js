// Numbers and names as people read them.

const whole = (n) => n.toLocaleString("en");
const compact = (n) => n.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
const percent = (share) => `${Math.round(100 * share)}%`;
const price = (n) => n.toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits: 4 });
const moment = (time) => new Date(time).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" });
const plural = (n, noun) => `${whole(n)} ${noun}${n === 1 ? "" : "s"}`;
const dotted = (...parts) => parts.filter(Boolean).join(" · ");

// Peer ids all begin alike.
const shortPeer = (id) => `…${id.slice(-6)}`;
// A chart's margin holds eight characters, and numbered names differ at their ends.
const clipName = (name) => (name.length > 8 ? `…${name.slice(-7)}` : name);

function figure(n, digits = 4) {
  const rounded = Number(n.toPrecision(digits));
  return n !== 0 && (Math.abs(n) < 1e-3 || Math.abs(n) >= 1e6) ? rounded.toExponential() : String(rounded);
}

function bytes(n) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(n, 1)) / 10), units.length - 1);
  return `${figure(n / 1024 ** power, 3)} ${units[power]}`;
}

function duration(seconds) {
  if (seconds < 1) return `${figure(seconds * 1000, 2)} ms`;
  if (seconds < 59.5) return `${figure(seconds, 2)} s`;
  const s = Math.round(seconds);
  if (s < 3600) return `${Math.floor(s / 60)} min ${s % 60} s`;
  return `${Math.floor(s / 3600)} h ${Math.floor((s % 3600) / 60)} min`;
}

const resources = (r) => dotted(plural(r.cpu, "core"), bytes(r.memory), r.gpu && plural(r.gpu, "GPU"));
