/** Gives the milliseconds that local time is ahead of UTC at an instant. */
export type TimeZone = (time: number) => number;

const HOUR = 3_600_000;
const DAY = 24 * HOUR;

const NAME = "(?:[a-z]{3,}|<[^>]+>)";
const CLOCK = "[+-]?\\d+(?::\\d+){0,2}";
const CHANGE = `,(M\\d+\\.\\d\\.\\d|J?\\d+)(?:/(${CLOCK}))?`;
const POSIX_TZ = new RegExp(`^${NAME}(${CLOCK})(?:(${NAME})(${CLOCK})?(?:${CHANGE}${CHANGE})?)?$`, "i");

function parseClock(text: string): number {
  const [hours, minutes = 0, seconds = 0] = text.replace(/^[+-]/, "").split(":").map(Number);
  return (text.startsWith("-") ? -1 : 1) * (hours * HOUR + minutes * 60_000 + seconds * 1000);
}

/** The local midnight, counted as if it were UTC, of the day that a rule names. */
function findDay(rule: string, year: number): number {
  if (rule.startsWith("M")) {
    const [month, week, weekday] = rule.slice(1).split(".").map(Number);
    const first = Date.UTC(year, month - 1, 1);
    const day = first + (((weekday - new Date(first).getUTCDay() + 7) % 7) + 7 * (week - 1)) * DAY;
    return day < Date.UTC(year, month, 1) ? day : day - 7 * DAY; // Week 5 is the last, whichever that is.
  }
  if (!rule.startsWith("J")) return Date.UTC(year, 0, 1 + Number(rule));
  const day = Number(rule.slice(1)); // Counts no 29 February.
  return day < 60 ? Date.UTC(year, 0, day) : Date.UTC(year, 2, day - 59);
}

/** A rule such as `CET-1CEST,M3.5.0,M10.5.0/3`, which is all that OpenWrt has (POSIX.1, section 8.3). */
export function parsePosixZone(text: string): TimeZone | undefined {
  const match = POSIX_TZ.exec(text.trim());
  if (!match) return undefined;
  const [, west, summerName, summerWest, startDay = "M3.2.0", startClock = "2", endDay = "M11.1.0", endClock = "2"] =
    match;
  const standard = 0 - parseClock(west);
  if (!summerName) return () => standard;
  const summer = summerWest ? 0 - parseClock(summerWest) : standard + HOUR;
  return (time) => {
    const year = new Date(time + standard).getUTCFullYear();
    const start = findDay(startDay, year) + parseClock(startClock) - standard;
    const end = findDay(endDay, year) + parseClock(endClock) - summer;
    return (start < end ? time >= start && time < end : time >= start || time < end) ? summer : standard;
  };
}

/** A zoneinfo file of version 2 or later (RFC 8536). */
export function parseZoneFile(bytes: Buffer): TimeZone | undefined {
  const HEADER = 44;
  const counts = (at: number): number[] => [20, 24, 28, 32, 36, 40].map((field) => bytes.readUInt32BE(at + field));
  const skipBlock = (at: number, timeSize: number): number => {
    const [utc, standard, leaps, times, types, characters] = counts(at);
    return at + HEADER + times * (timeSize + 1) + types * 6 + characters + leaps * (timeSize + 4) + standard + utc;
  };
  if (bytes.length < HEADER || bytes.toString("latin1", 0, 4) !== "TZif" || bytes[4] === 0) return undefined;
  const second = skipBlock(0, 4);
  if (second + HEADER > bytes.length || skipBlock(second, 8) > bytes.length) return undefined;
  const count = counts(second)[3];
  const times = Array.from(
    { length: count },
    (_, index) => Number(bytes.readBigInt64BE(second + HEADER + 8 * index)) * 1000,
  );
  const later = parsePosixZone(bytes.toString("latin1", skipBlock(second, 8)));
  return (time) => {
    const index = times.findLastIndex((change) => change <= time);
    if (later && index === count - 1) return later(time);
    const type = index < 0 ? 0 : bytes[second + HEADER + 8 * count + index];
    return bytes.readInt32BE(second + HEADER + 9 * count + 6 * type) * 1000;
  };
}

/** The instant of a local time, given as if it were UTC. Of one that occurs twice, the first. */
export function fromLocalTime(local: number, zone: TimeZone): number {
  const [before, after] = [zone(local - DAY), zone(local + DAY)];
  return zone(local - before) === before || zone(local - after) !== after ? local - before : local - after;
}
