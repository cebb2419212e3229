// Numbers and times as text. Times are the site's, wherever the browser is.

export const MISSING = "–";
const formats = new Map();

export function fixed(value, digits) {
  if (value == null) return MISSING;
  if (!formats.has(digits)) {
    const options = { minimumFractionDigits: digits, maximumFractionDigits: digits };
    formats.set(digits, new Intl.NumberFormat("en", options));
  }
  const text = formats.get(digits).format(Math.abs(value));
  return value < 0 && /[1-9]/.test(text) ? `−${text}` : text;
}

export const unit = (value, digits, name) => (value == null ? MISSING : `${fixed(value, digits)}\u00a0${name}`);
const kwDigits = (size) => (size >= 100 || size < 0.005 ? 0 : size >= 1 ? 1 : 2);
export const kw = (value) => unit(value, kwDigits(Math.abs(value)), "kW");
export const kwh = (value) => unit(value, value < 20 ? 1 : 0, "kWh");
export const percent = (fraction) => (fraction == null ? MISSING : `${fixed(100 * fraction, 0)}%`);
export const money = (value, currency) => unit(value, Math.abs(value) >= 10000 ? 0 : 2, currency);
export const price = (value, currency) => unit(value, Math.abs(value) >= 10 ? 1 : 4, `${currency}/kWh`);
// Only a plain word gets a capital: a file name or an id must stay as it is.
export const sentence = (text) => text.replace(/^[a-z](?=[a-z-]*(?:[:,]? |$))/, (letter) => letter.toUpperCase());

export function duration(seconds) {
  if (seconds == null) return MISSING;
  if (seconds < 90) return unit(seconds, 0, "s");
  if (seconds < 5400) return unit(seconds / 60, 0, "min");
  return seconds < 172800 ? unit(seconds / 3600, 1, "h") : unit(seconds / 86400, 0, "days");
}

// The API writes times with the site's offset, so their own digits are the site's wall clock.
export const dateOf = (iso) => iso.slice(0, 10);
export const timeOf = (iso) => iso.slice(11, 16);
export const secondsOf = (iso) => Date.parse(iso) / 1000;

const DAY = new Intl.DateTimeFormat("en-GB", { timeZone: "UTC", weekday: "short", day: "numeric", month: "short" });
export const dayOf = (iso) => DAY.format(new Date(dateOf(iso))).replace(",", "");
export const momentOf = (iso) => `${dayOf(iso)}, ${iso.slice(11, 19)}`;

export const addDays = (date, days) => dateOf(new Date(Date.parse(date) + days * 86400e3).toISOString());

export function wallClock(timeZone) {
  const format = new Intl.DateTimeFormat("en-GB", { timeZone, hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
  return (seconds) => format.format(seconds * 1000);
}
