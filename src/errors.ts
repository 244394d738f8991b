/** Something that the user can mend. It is shown without a stack, so its message names the cause and the remedy. */
export class UserError extends Error {
  override readonly name = "UserError";
}

const CAUSES: Record<string, string> = {
  EACCES: "permission denied",
  EISDIR: "it is a directory",
  ELOOP: "its symbolic links form a loop",
  ENOENT: "no such file or directory",
  ENOSPC: "the disk is full",
  ENOTDIR: "a part of the path is not a directory",
  EROFS: "the file system is read-only",
};

export function errorCode(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  return typeof code === "string" ? code : undefined;
}

/** The cause of an error in a few plain words. */
export function describeError(error: unknown): string {
  return CAUSES[errorCode(error) ?? ""] ?? (error instanceof Error ? error.message : String(error));
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++)
      next.push(Math.min(row[j + 1] + 1, next[j] + 1, row[j] + (a[i] === b[j] ? 0 : 1)));
    row = next;
  }
  return row[b.length];
}

/** The choice that is most like `word`, with their distance in single edits. */
function findNearest(word: string, choices: readonly string[]): { choice: string; distance: number } | undefined {
  const ranked = choices.map((choice) => ({ choice, distance: editDistance(word.slice(0, 64).toLowerCase(), choice) }));
  return ranked.sort((a, b) => a.distance - b.distance)[0];
}

/** A sentence to end an error about an unknown word with. */
export function suggest(word: string, choices: readonly string[]): string {
  const nearest = findNearest(word, choices);
  return nearest ? `Did you mean "${nearest.choice}"?` : "There is none yet.";
}
