import { Machine } from "./automaton.ts";
import { type FingerprintKey, Suffixes } from "./fingerprint.ts";
import { findEntry, type NameTable } from "./name-table.ts";
import { findPatterns, type PatternRule, type PatternTable } from "./pattern-table.ts";
import {
  CANCELS,
  Effect,
  formatRule,
  isBlocking,
  KIND_MASK,
  type Notation,
  ruleEffect,
  ruleLine,
  ruleScope,
  Scope,
} from "./rule.ts";

/** Automaton steps for one name: a few milliseconds. Patterns that are left then count as not matching. */
const PATTERN_BUDGET = 500_000;
/** `*$denyallow=a.example` must not block http://192.168.1.1/, so a pattern's match on an address does not count. */
const ADDRESS = /^[\d.]+$|:/;
const RANK_ALLOW_LIST = Effect.importantException + 1;

/** A list, ready for lookups. It is plain data around shared memory, so that it crosses threads without a copy. */
export interface RuleList {
  name: string;
  /** "owner" is what `block` and `allow` have stored: its narrowest rule has the last word. */
  role: "block" | "allow" | "owner";
  notation: Notation;
  /** The $badfilter rules of other lists reach only a list in Adblock syntax. */
  isAdblock: boolean;
  names: NameTable;
  patterns: PatternTable | undefined;
  cancelsNames: boolean;
  cancelledPatterns: Set<string>;
}

/** The rule that decided. */
export interface Match {
  blocked: boolean;
  list: RuleList;
  rule: string;
  line: number;
}

function isExcepted(name: string, { except }: PatternRule): boolean {
  return except?.some((domain) => name === domain || name.endsWith(`.${domain}`)) ?? false;
}

/** Finds the strongest rule for a name. It allocates nothing for a name that no rule covers. */
export class Matcher {
  private readonly key: FingerprintKey;
  private readonly suffixes = new Suffixes();
  private readonly machine = new Machine();
  private readonly found: number[] = [];
  private best: Match | undefined;
  private bestRank = 0;

  constructor(key: FingerprintKey) {
    this.key = key;
  }

  /** The last lookup used up the patterns' budget. */
  get cutShort(): boolean {
    return this.machine.budget <= 0;
  }

  /** Among equals, the earlier list, the narrower rule and the earlier line decide. */
  match(name: string, lists: readonly RuleList[]): Match | undefined {
    this.suffixes.load(this.key, name);
    this.machine.budget = PATTERN_BUDGET;
    this.best = undefined;
    this.bestRank = 0;
    for (let index = 0; index < lists.length; index++) {
      const list = lists[index];
      this.matchNames(name, list, lists);
      if (list.patterns) this.matchPatterns(name, list, list.patterns, lists);
    }
    return this.best;
  }

  private matchNames(name: string, list: RuleList, lists: readonly RuleList[]): void {
    const { high, low, start, count } = this.suffixes;
    for (let suffix = count - 1; suffix >= 0; suffix--) {
      let strongest = 0;
      let rank = this.bestRank;
      let entry = findEntry(list.names, high[suffix], low[suffix]);
      for (; entry >= 0; entry = findEntry(list.names, high[suffix], low[suffix], entry + 1)) {
        const rule = list.names.rules[entry];
        if (rule & CANCELS || ruleScope(rule) === (start[suffix] === 0 ? Scope.below : Scope.exact)) continue;
        if (ruleEffect(rule) === Effect.gap && list.role === "block") return;
        if (this.rank(list, rule) <= rank || this.isCancelled(suffix, rule, list.isAdblock ? lists : [list])) continue;
        strongest = rule;
        rank = this.rank(list, rule);
      }
      if (rank > this.bestRank)
        this.take(list, strongest, formatRule(list.notation, name.slice(start[suffix]), strongest));
    }
  }

  private matchPatterns(name: string, list: RuleList, patterns: PatternTable, lists: readonly RuleList[]): void {
    const { found } = this;
    findPatterns(patterns, name, this.machine, found);
    if (found.length === 0) return;
    for (const index of ADDRESS.test(name) ? [] : found.sort((a, b) => a - b)) {
      const pattern = patterns.rules[index];
      if (this.rank(list, pattern.rule) <= this.bestRank || isExcepted(name, pattern)) continue;
      if (!lists.some((other) => other.cancelledPatterns.has(pattern.text)))
        this.take(list, pattern.rule, pattern.text);
    }
    found.length = 0;
  }

  private isCancelled(suffix: number, rule: number, lists: readonly RuleList[]): boolean {
    const high = this.suffixes.high[suffix];
    const low = this.suffixes.low[suffix];
    return lists.some(({ names, cancelsNames }) => {
      let entry = cancelsNames ? findEntry(names, high, low) : -1;
      while (entry >= 0 && (names.rules[entry] & (CANCELS | KIND_MASK)) !== (CANCELS | (rule & KIND_MASK))) {
        entry = findEntry(names, high, low, entry + 1);
      }
      return entry >= 0;
    });
  }

  private rank(list: RuleList, rule: number): number {
    return list.role === "block" ? ruleEffect(rule) : RANK_ALLOW_LIST + Number(list.role === "owner");
  }

  private take(list: RuleList, rule: number, text: string): void {
    this.bestRank = this.rank(list, rule);
    this.best = {
      blocked: list.role !== "allow" && isBlocking(ruleEffect(rule)),
      list,
      rule: text,
      line: ruleLine(rule),
    };
  }
}
