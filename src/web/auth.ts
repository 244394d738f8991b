import { randomBytes } from "node:crypto";
import { passwordStore } from "../state/password-hash.ts";

const ATTEMPT_WINDOW = 60_000;
const MAX_ATTEMPTS_PER_ADDRESS = 5;
/** A device can take any number of IPv6 addresses. */
const MAX_ATTEMPTS = 30;
const MAX_SESSIONS = 32;
export const SESSION_SECONDS = 7 * 86_400;

export type Login = { session: string } | { refusal: "unset" | "limited" | "wrong" };

/** Checks passwords, and remembers who has given the right one. A new password ends every session. */
export class Authenticator {
  private readonly stateDir: string;
  private readonly sessions = new Map<string, { hash: string; until: number }>();
  private attempts: { address: string; time: number }[] = [];

  constructor(stateDir: string) {
    this.stateDir = stateDir;
  }

  get hasPassword(): boolean {
    return this.readHash() !== undefined;
  }

  async logIn(password: string, address: string, now = performance.now()): Promise<Login> {
    const hash = this.readHash();
    if (hash === undefined) return { refusal: "unset" };
    this.attempts = this.attempts.filter(({ time }) => now - time < ATTEMPT_WINDOW);
    const own = this.attempts.filter((attempt) => attempt.address === address);
    if (own.length >= MAX_ATTEMPTS_PER_ADDRESS || this.attempts.length >= MAX_ATTEMPTS) return { refusal: "limited" };
    // Counted before the check, so that guesses sent side by side count too.
    const attempt = { address, time: now };
    this.attempts.push(attempt);
    if (!(await Bun.password.verify(password, hash))) return { refusal: "wrong" };

    this.attempts = this.attempts.filter((other) => other !== attempt);
    if (this.sessions.size === MAX_SESSIONS) this.sessions.delete(this.sessions.keys().next().value as string);
    const session = randomBytes(32).toString("base64url");
    this.sessions.set(session, { hash, until: now + 1000 * SESSION_SECONDS });
    return { session };
  }

  admits(session: string, now = performance.now()): boolean {
    const known = this.sessions.get(session);
    return known !== undefined && now < known.until && known.hash === this.readHash();
  }

  logOut(session: string): void {
    this.sessions.delete(session);
  }

  private readHash(): string | undefined {
    return passwordStore(this.stateDir).read().hash;
  }
}
