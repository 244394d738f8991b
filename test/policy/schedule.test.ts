import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { loadTimeZone } from "../../src/config/zone.ts";
import { isInForce } from "../../src/policy/schedule.ts";
import { parsePosixZone, parseZoneFile } from "../../src/policy/timezone.ts";
import { describeWith } from "../support/needs.ts";
import { Scratch } from "../support/programs.ts";

const BERLIN = "CET-1CEST,M3.5.0,M10.5.0/3";
const minutes = (clock) => 60 * Number(clock.slice(0, 2)) + Number(clock.slice(3));

test.each([
  // Thursday night runs into Friday morning; Friday night is free.
  ["thu", "21:00", "07:00", "2026-01-08T21:00+01:00", "2026-01-09T07:00+01:00"],
  ["thu", "08:00", "24:00", "2026-01-08T08:00+01:00", "2026-01-09T00:00+01:00"],
  ["thu", "06:00", "06:00", "2026-01-08T06:00+01:00", "2026-01-09T06:00+01:00"],
  // The nights on which the clocks change.
  ["sat", "21:00", "07:00", "2026-03-28T21:00+01:00", "2026-03-29T07:00+02:00"],
  ["sat", "21:00", "07:00", "2026-10-24T21:00+02:00", "2026-10-25T07:00+01:00"],
  // A start in the hour that is skipped, and in the hour that is repeated.
  ["sun", "02:30", "05:00", "2026-03-29T03:30+02:00", "2026-03-29T05:00+02:00"],
  ["sun", "02:30", "05:00", "2026-10-25T02:30+02:00", "2026-10-25T05:00+01:00"],
])("%s from %s to %s is one stretch, from %s to %s", (day, from, to, start, end) => {
  const schedule = { days: [day], from: minutes(from), to: minutes(to) };
  const times = Array.from({ length: 4 * 24 * 12 }, (_, step) => Date.parse(start) + (step - 400) * 300_000);
  expect(times.filter((time) => isInForce(schedule, time, parsePosixZone(BERLIN)))).toEqual(
    times.filter((time) => time >= Date.parse(start) && time < Date.parse(end)),
  );
});

test.each([
  ["UTC0", "2026-07-01", 0],
  ["<+0545>-5:45", "2026-07-01", 5.75],
  ["EST5EDT", "2026-07-01", -4],
  ["AAA3BBB,J60,300", "2028-02-29T12:00Z", -3],
  ["AAA3BBB,J60,300", "2028-03-01T12:00Z", -2],
])("%s on %s is %d hours ahead", (rule, date, hours) =>
  expect(parsePosixZone(rule)(Date.parse(date))).toBe(hours * 3_600_000),
);

test("OpenWrt's /etc/TZ is read", () => {
  using etc = new Scratch({ TZ: `${BERLIN}\n` });
  expect(loadTimeZone("", etc.path)(Date.parse("2026-07-01"))).toBe(7_200_000);
});

describeWith(["/usr/share/zoneinfo/Europe/Berlin"], "zoneinfo files and their rules", () => {
  test.each([
    "Europe/Berlin",
    "America/New_York",
    "Australia/Lord_Howe",
    "Europe/Dublin",
    "America/Santiago",
    "Asia/Kolkata",
  ])("%s agrees with ICU", (name) => {
    const file = readFileSync(`/usr/share/zoneinfo/${name}`);
    const zones = [parseZoneFile(file), parsePosixZone(file.toString("latin1").split("\n").at(-2))];
    for (let time = Date.parse("2025-01-01"); time < Date.parse("2026-01-01"); time += 1_800_000) {
      const expected = Temporal.Instant.fromEpochMilliseconds(time).toZonedDateTimeISO(name).offsetNanoseconds / 1e6;
      if (zones.some((zone) => zone(time) !== expected))
        expect([time, ...zones.map((zone) => zone(time))]).toEqual([time, expected, expected]);
    }
    expect(loadTimeZone(name)(0)).toBe(zones[0](0));
  });
});
