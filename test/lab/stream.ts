import { until } from "../support/programs.ts";
import { bytes, clientHello, cryptoFrame, httpRequest, quicInitial, tlsHello } from "../support/wire.ts";
import { SERVER } from "./lab.ts";

const OPENINGS = {
  tls: tlsHello,
  http: httpRequest,
  quic: (name) => quicInitial(cryptoFrame(0, clientHello(name))),
  // No reader knows this, so it has no name.
  udp: () => bytes("\x01 a game"),
};

let lastPort = 20_000;

/** An open connection that has named its host, and on which the server keeps sending, as for a video. */
export class Stream {
  static async open(lab, host, protocol, name, family = 4, address = SERVER[family]) {
    const stream = new Stream();
    const opening = OPENINGS[protocol](name);
    stream.port = ++lastPort;
    const { port } = stream;
    if (protocol === "quic" || protocol === "udp") {
      stream.far = lab.server.socket("udp", address).bind(address, port);
      stream.near = await host.connect(address, port, "udp");
    } else Object.assign(stream, await lab.pair(host, { address, port }));
    stream.near.send(opening);
    const received = await stream.far.receive();
    if (!opening.equals(bytes(received))) throw new Error(`${protocol} to ${name} did not open: ${received}`);
    if (protocol === "quic" || protocol === "udp") stream.peer = stream.far.peer;
    stream.request = protocol === "http" ? opening : bytes("\x41 more, please");
    const first = await stream.step();
    if (first !== "flows") throw new Error(`${protocol} to ${name} does not flow: ${first}`);
    return stream;
  }

  /** One exchange. "flows", or how it failed for the client. */
  async step(patience = 2000) {
    const { near, far } = this;
    const sent = near.send(this.request);
    if (typeof sent === "string") return sent;
    await until("news at either end", () => far.isReady("in") || near.isReady("in"), patience).catch(() => {});
    const arrived = far.isReady("in") && typeof (await far.receive()) !== "string";
    if (arrived) far.send(bytes("\x41 a frame"), this.peer);
    const answer = await near.receive(arrived ? patience : 0);
    return typeof answer === "string" ? answer : "flows";
  }

  untilCut() {
    const cut = async () => {
      const result = await this.step();
      return result !== "flows" && result;
    };
    return until("the cut", cut);
  }
}
