/*
 * datagrams PORT COUNT: sends COUNT UDP packets of 100 bytes on one flow to the lab's server, and prints how many that
 * makes for each second of its own CPU time. Over veth, a packet crosses the router inside the sender's system call.
 */
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

int main(int count_of_arguments, char **arguments) {
  if (count_of_arguments < 3) return 2;
  const struct sockaddr_in server = {AF_INET, htons(atoi(arguments[1])), {inet_addr("198.51.100.2")}};
  const int count = atoi(arguments[2]), fd = socket(AF_INET, SOCK_DGRAM, 0);
  const char payload[100] = {0x41}; /* A short header, as QUIC has after its handshake. */
  if (connect(fd, (const struct sockaddr *)&server, sizeof server) < 0) return 1;
  const clock_t began = clock();
  for (int sent = 0; sent < count; sent++) {
    if (send(fd, payload, sizeof payload, 0) < 0) {
      perror("send");
      return 1;
    }
  }
  printf("%.0f\n", 1.0 * count * CLOCKS_PER_SEC / (clock() - began));
  return 0;
}
