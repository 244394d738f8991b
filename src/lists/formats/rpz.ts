// Response policy zones (draft-vixie-dnsop-dns-rpz). Only triggers on the name asked for are read.

import { isLocalName, isSinkAddress, normaliseDomain } from "../../policy/domain.ts";
import { Effect, Scope } from "../../policy/rule.ts";
import { type Format, Skip } from "../format.ts";

const RECORD = /^(\S+)\s+(?:(?:\d\w*|IN)\s+){0,2}(CNAME|A|AAAA)\s+(\S+)$/i;
/** Directives, the zone's own records, and the lines over which an SOA record is spread. */
const FRAME = /^\$(TTL|ORIGIN)\s|(^|\s)(SOA|NS)\s|^[\d\s()]+[smhdw]?[\s)]*$/i;
const BLOCKING_TARGETS = [".", "*.", "rpz-drop."];

export const rpz: Format = {
  name: "rpz",
  typical: /^\S+\s+(\w+\s+){0,2}(CNAME|SOA)\s|^\$(TTL|ORIGIN)\s/i,
  notation: ["%", ".%", "*.%"],
  shapes: [
    { before: "", after: " CNAME .", scope: Scope.exact },
    { before: "*.", after: " CNAME .", scope: Scope.below },
  ],
  parser: (sink) => {
    let origin = "";
    return (raw) => {
      const line = raw.replace(/\s*[;#].*$/s, "").toLowerCase();
      origin = /^\$origin\s+(\S+\.)$/.exec(line)?.[1] ?? origin;
      const record = RECORD.exec(line);
      if (!record) return line === "" || FRAME.test(line) ? undefined : sink.skip(Skip.unknown);
      const [, owner, type, target] = record;
      const relative = origin && owner.endsWith(`.${origin}`) ? owner.slice(0, -origin.length) : owner;
      if (/\.rpz-[a-z-]+\.?$/.test(relative)) return sink.skip("a trigger on something other than the name");
      const name = normaliseDomain(relative.replace(/^\*\./, ""));
      if (!name || isLocalName(name)) return sink.skip(name ? Skip.local : Skip.invalid);
      const blocks = type === "cname" ? BLOCKING_TARGETS.includes(target) : isSinkAddress(target);
      if (!blocks && target !== "rpz-passthru.") sink.skip(Skip.redirect);
      sink.domain(name, owner.startsWith("*.") ? Scope.below : Scope.exact, blocks ? Effect.block : Effect.gap);
    };
  },
};
