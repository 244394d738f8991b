import { JSCallback, type Pointer } from "bun:ffi";
import { bindFailure, type QueueCounters, readQueueCounters } from "./bindings.ts";
import { CallbackGuard } from "./callback-guard.ts";
import { errno, setReceiveBuffer } from "./libc.ts";
import { NFNL_CB_CONTINUE, netfilterQueue, nfnetlink } from "./libraries.ts";
import { NLMSG_ERROR, NLMSG_HDRLEN } from "./netlink.ts";
import { QueuedPacket } from "./queued-packet.ts";
import { MAX_COPY_RANGE, MESSAGE_SIZE, Receiver } from "./receiver.ts";
import { checked } from "./system-error.ts";
import { NFQA_CFG_F_GSO, Verdict, VerdictBatch } from "./verdicts.ts";

const NFQNL_COPY_META = 1;
const NFQNL_COPY_PACKET = 2;
const NFQA_CFG_F_FAIL_OPEN = 1;
const NFQA_CFG_F_UID_GID = 8;

export interface QueueFlags {
  /** Accept, rather than drop, what does not fit into the queue or the socket's buffer. */
  failOpen?: boolean;
  /** Take offloaded packets whole: up to 64 KiB, with unfinished checksums. */
  gso?: boolean;
  /** Say which user has sent a local packet. */
  uid?: boolean;
}

export interface QueueOptions extends QueueFlags {
  /** Bytes to copy of each packet; 0 for none. Default: all. */
  copyRange?: number;
  /** Packets that may wait for a verdict. The kernel's default is 1024. */
  maxLength?: number;
  socketBuffer?: number;
  /** For a packet whose handler throws, or returns without a verdict. Default: accept. */
  fallback?: Verdict;
  /** Gets what the handler throws. Without it, `process` throws that, once the verdicts are out. */
  onError?: (error: unknown) => void;
  /** Gets the errno and the request when the kernel refuses one, such as those of `sendAhead`. */
  onRefusal?: (code: number, request: Buffer) => void;
  /** A descriptor whose being readable ends a wait in `process`. */
  wakeFd?: number;
}

/** A bound netfilter queue. It belongs to the thread that made it. */
export class Queue {
  readonly number: number;
  readonly fd: number;
  /** Packets that did not fit into the socket's buffer, from the gaps that they left in the ids. */
  lost = 0;
  private readonly library = netfilterQueue();
  private readonly handle: Pointer;
  private readonly callback: JSCallback;
  private readonly receiver: Receiver;
  private readonly verdicts: VerdictBatch;
  private readonly packet: QueuedPacket;
  private readonly handler: (packet: QueuedPacket) => void;
  private readonly options: QueueOptions;
  private readonly guard: CallbackGuard;
  private queue: Pointer | null;
  private lastId = 0;

  constructor(number: number, handler: (packet: QueuedPacket) => void, options: QueueOptions = {}) {
    if (!Number.isInteger(number) || number < 0 || number > 0xffff) {
      throw new RangeError(`a queue number is 0 to 65535, not ${number}`);
    }
    const handle = this.library.nfq_open() as Pointer | null;
    if (handle === null) throw bindFailure("queue", number, errno());
    this.number = number;
    this.handle = handle;
    this.handler = handler;
    this.options = options;
    this.guard = new CallbackGuard("a queue", options.onError);
    this.fd = this.library.nfq_fd(handle);
    this.receiver = new Receiver(this.fd, options.wakeFd);
    this.verdicts = new VerdictBatch(this.fd, number);
    this.packet = new QueuedPacket(
      (id, verdict, mark, payload) => {
        this.bound();
        this.verdicts.add(id, verdict, mark, payload);
        if (!this.guard.inLibrary) this.verdicts.flush();
      },
      (id) => this.verdicts.addSegmentation(id),
      this.receiver,
    );
    this.callback = new JSCallback((_queue: Pointer, message: Pointer, data: Pointer) => this.deliver(message, data), {
      args: ["ptr", "ptr", "ptr", "ptr"],
      returns: "i32",
    });
    nfnetlink().nfnl_set_rcv_buffer_size(this.library.nfq_nfnlh(handle), MESSAGE_SIZE);
    if (options.socketBuffer !== undefined) this.setSocketBuffer(options.socketBuffer);

    // nfq_bind_pf does nothing since Linux 3.8, and before that nfq_unbind_pf cut off every other program.
    this.queue = this.library.nfq_create_queue(handle, number, this.callback.ptr, null) as Pointer | null;
    if (this.queue === null) {
      const code = errno();
      this.release();
      throw bindFailure("queue", number, code);
    }
    try {
      this.setFlags(options);
      if (options.maxLength !== undefined) this.setMaxLength(options.maxLength);
      this.setCopyRange(options.copyRange ?? MAX_COPY_RANGE); // Last: packets arrive from here on.
    } catch (error) {
      this.close();
      throw error;
    }
  }

  setCopyRange(bytes: number): void {
    const mode = bytes === 0 ? NFQNL_COPY_META : NFQNL_COPY_PACKET;
    this.configure("set the copy range", (queue) => this.library.nfq_set_mode(queue, mode, bytes));
  }

  setMaxLength(packets: number): void {
    this.configure("set the queue's length", (queue) => this.library.nfq_set_queue_maxlen(queue, packets));
  }

  /** Changes the flags that are given, and leaves the others. */
  setFlags({ failOpen, gso, uid }: QueueFlags): void {
    const bitsWhere = (isSet: (flag: boolean | undefined) => unknown): number =>
      (isSet(failOpen) ? NFQA_CFG_F_FAIL_OPEN : 0) |
      (isSet(gso) ? NFQA_CFG_F_GSO : 0) |
      (isSet(uid) ? NFQA_CFG_F_UID_GID : 0);
    const [mask, flags] = [bitsWhere((flag) => flag !== undefined), bitsWhere(Boolean)];
    this.configure("set the queue's flags", (queue) => this.library.nfq_set_queue_flags(queue, mask, flags));
  }

  setSocketBuffer(bytes: number): void {
    setReceiveBuffer(this.fd, bytes);
  }

  /** From a handler: sends a netlink request to netfilter in the same write as the verdicts that follow, ahead of them. */
  sendAhead(request: Uint8Array): void {
    this.verdicts.addRequest(request);
  }

  /** How often the socket's buffer was full (ENOBUFS). */
  get overruns(): number {
    return this.receiver.overruns;
  }

  counters(): QueueCounters | undefined {
    return readQueueCounters().find((counters) => counters.queue === this.number);
  }

  /** Blocks for up to `timeout` milliseconds, runs the handler on one batch, and returns the batch's size. */
  process(timeout: number): number {
    this.enter();
    let count = 0;
    try {
      count = this.receiver.receive(timeout);
      for (let slot = 0; slot < count; slot++) {
        if (this.receiver.type(slot) === NLMSG_ERROR) this.noteRefusal(this.receiver.message(slot));
        else this.library.nfq_handle_packet(this.handle, this.receiver.address(slot), this.receiver.length(slot));
      }
    } finally {
      this.leave();
    }
    return count;
  }

  /** Unbinds. The kernel drops the packets that still wait, so call `process(0)` until it returns 0 first. */
  close(): void {
    if (this.queue === null) return;
    const queue = this.enter();
    // The library frees its record only if the kernel's answer arrives, which a full socket can prevent.
    this.library.nfq_destroy_queue(queue);
    this.queue = null;
    this.release();
    this.guard.leave();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  /** struct nlmsgerr: the negative errno, and the request. */
  private noteRefusal(message: Buffer): void {
    this.options.onRefusal?.(-message.readInt32LE(NLMSG_HDRLEN), message.subarray(NLMSG_HDRLEN + 4));
  }

  private release(): void {
    this.library.nfq_close(this.handle);
    this.callback.close();
  }

  private bound(): Pointer {
    if (this.queue === null) throw new Error(`queue ${this.number} is closed`);
    return this.queue;
  }

  private enter(): Pointer {
    const queue = this.bound();
    this.guard.enter();
    return queue;
  }

  private leave(): void {
    try {
      this.verdicts.flush();
    } finally {
      this.guard.leave();
    }
  }

  /** The library runs the handler on packets that arrive while it awaits the kernel's answer. */
  private configure(action: string, call: (queue: Pointer) => number): void {
    const queue = this.enter();
    try {
      checked(call(queue), action);
    } finally {
      this.leave();
    }
  }

  /** Called from C, so nothing may be thrown out of it. */
  private deliver(message: Pointer, data: Pointer): number {
    const { packet } = this;
    if (!packet.load(message, data)) return NFNL_CB_CONTINUE;
    this.lost += (packet.id - this.lastId - 1) >>> 0;
    this.lastId = packet.id;
    try {
      try {
        this.handler(packet);
      } finally {
        packet.unload();
        if (!packet.settled) packet.decide(this.options.fallback ?? Verdict.accept);
      }
    } catch (error) {
      this.guard.catch(error);
    }
    return NFNL_CB_CONTINUE;
  }
}
