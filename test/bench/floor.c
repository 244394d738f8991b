/* The benchmark's floor: the least that any program on libnetfilter_queue can cost. It accepts every packet. */
#include <arpa/inet.h>
#include <stdio.h>
#include <libnetfilter_queue/libnetfilter_queue.h>
#include <linux/netfilter.h>

static int accept_packet(struct nfq_q_handle *queue, struct nfgenmsg *message, struct nfq_data *packet, void *unused) {
  return nfq_set_verdict(queue, ntohl(nfq_get_msg_packet_hdr(packet)->packet_id), NF_ACCEPT, 0, NULL);
}

int main(void) {
  static char buffer[70000];
  const unsigned flags = NFQA_CFG_F_GSO | NFQA_CFG_F_FAIL_OPEN;
  struct nfq_handle *handle = nfq_open();
  struct nfq_q_handle *queue = handle ? nfq_create_queue(handle, 99, accept_packet, NULL) : NULL;
  if (!queue || nfq_set_queue_flags(queue, flags, flags) < 0 || nfq_set_mode(queue, NFQNL_COPY_PACKET, 0xffff) < 0) {
    perror("queue 99");
    return 1;
  }
  nfnl_rcvbufsiz(nfq_nfnlh(handle), 4 << 20);
  fputs("ready\n", stderr);
  for (;;) {
    int size = recv(nfq_fd(handle), buffer, sizeof buffer, 0);
    if (size > 0) nfq_handle_packet(handle, buffer, size);
  }
}
