/** Keeps a handler that C calls from entering the library again, and carries what it throws past the C frames. */
export class CallbackGuard {
  inLibrary = false;
  private thrown: { error: unknown } | undefined;
  private readonly subject: string;
  private readonly onError: ((error: unknown) => void) | undefined;

  constructor(subject: string, onError?: (error: unknown) => void) {
    this.subject = subject;
    this.onError = onError;
  }

  enter(): void {
    if (this.inLibrary) throw new Error(`${this.subject} cannot be read, configured or closed from inside its handler`);
    this.inLibrary = true;
  }

  /** Throws the first error that `onError` has not taken. */
  leave(): void {
    const { thrown } = this;
    this.inLibrary = false;
    this.thrown = undefined;
    if (thrown) throw thrown.error;
  }

  /** For what a handler has thrown. It throws nothing itself. */
  catch(error: unknown): void {
    try {
      if (!this.onError) throw error;
      this.onError(error);
    } catch (unhandled) {
      this.thrown ??= { error: unhandled };
    }
  }
}
