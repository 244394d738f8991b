import { type Pointer, read } from "bun:ffi";
import {
  AF_UNIX,
  cString,
  EAGAIN,
  errno,
  libc,
  librt,
  MSG_DONTWAIT,
  O_CLOEXEC,
  O_NONBLOCK,
  SOCK_DGRAM,
} from "./libc.ts";
import { checked, failure } from "./system-error.ts";

const CLOCK_MONOTONIC = 1;
const SIGEVENT_SIZE = 64;
const F_SETFL = 4;
const F_SETOWN = 8;
const O_ASYNC = 0o20000;
const LOCK_EX = 2;
const LOCK_NB = 4;
const SUN_PATH_SIZE = 108;

/** A descriptor that one thread makes readable with `wake`, to end another thread's wait. */
export function createWakeFd(): number {
  return checked(libc.eventfd(0, O_CLOEXEC | O_NONBLOCK), "create an eventfd");
}

export function wake(fd: number): void {
  libc.eventfd_write(fd, 1);
}

export function clearWake(fd: number): void {
  libc.eventfd_read(fd, new Uint8Array(8));
}

/**
 * Has the kernel send this process SIGIO when `fd` gets input. The runtime's event loop waits for signals, but for no
 * descriptor of ours. Listen for the signal first: unheard, it ends the process.
 */
export function signalOnInput(fd: number): void {
  checked(libc.fcntl(fd, F_SETOWN, process.pid), "become the owner of a socket");
  checked(libc.fcntl(fd, F_SETFL, O_ASYNC), "ask for a socket's signals");
}

/** Releases what `fd` refers to, but keeps its number taken by a copy of `placeholder`, since a stuck thread may yet use it. */
export function revokeFd(fd: number, placeholder: number): void {
  if (libc.dup2(placeholder, fd) < 0) libc.close(fd);
}

/** A kernel timer that signals this process, even a stopped one. Any thread can set it. */
export function createSignalTimer(signal: number): bigint {
  const event = Buffer.alloc(SIGEVENT_SIZE); // sigev_notify stays 0, which is SIGEV_SIGNAL.
  event.writeInt32LE(signal, 8);
  const timer = new BigUint64Array(1);
  checked(librt.timer_create(CLOCK_MONOTONIC, event, timer), "create a timer");
  return timer[0];
}

const timerSetting = new Int32Array(8);

/** Fires after `seconds`, and every `seconds` from then on; 0 disarms. */
export function setSignalTimer(timer: bigint, seconds: number): void {
  timerSetting[0] = seconds; // struct itimerspec: the low words of the interval's and the value's seconds.
  timerSetting[4] = seconds;
  librt.timer_settime(timer, 0, timerSetting, null);
}

/** Takes the exclusive lock on an open file, which ends with its closing. False when another holds it. */
export function tryLock(fd: number): boolean {
  if (libc.flock(fd, LOCK_EX | LOCK_NB) === 0) return true;
  const code = errno();
  if (code !== EAGAIN) throw failure("lock a file", code);
  return false;
}

/** Sends one datagram to a Unix socket; a leading `@` names an abstract one. False when nobody took it. */
export function sendUnixDatagram(path: string, text: string): boolean {
  const address = Buffer.alloc(2 + SUN_PATH_SIZE);
  address.writeUInt16LE(AF_UNIX);
  const length = 2 + address.write(path.replace(/^@/, "\0"), 2);
  const fd = checked(libc.socket(AF_UNIX, SOCK_DGRAM | O_CLOEXEC, 0), "open a Unix socket");
  const message = Buffer.from(text);
  const sent = libc.sendto(fd, message, message.length, MSG_DONTWAIT, address, length);
  libc.close(fd);
  return sent >= 0;
}

/** Through the C library, so that it knows the users that the system knows. */
export function findUserId(name: string): number | undefined {
  const entry = libc.getpwnam(cString(name)) as Pointer | null;
  return entry === null ? undefined : read.u32(entry, 16); // struct passwd: two pointers, and pw_uid.
}
