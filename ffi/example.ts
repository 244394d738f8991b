// Drops the UDP packets that contain "secret", and accepts all others. As root:
//   iptables -A OUTPUT -p udp -j NFQUEUE --queue-num 7 --queue-bypass
//   bun ffi/example.ts
import { Queue } from "blockdomains/ffi";

using queue = new Queue(7, (packet) => {
  if (packet.payload.includes("secret")) packet.drop();
  else packet.accept();
});

console.log("ready");
for (;;) queue.process(1000);
