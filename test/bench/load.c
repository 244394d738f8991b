/*
 * load PORT COUNT RATE EVERY [hold]: makes COUNT HTTP connections to the lab's server, RATE a second (0: 32 at a time,
 * as fast as they go). Every EVERY-th (0: none) asks for a blocked name, and must be reset. It prints JSON, with the
 * microseconds from connect() to the answer. With "hold" it waits for no answer, and keeps the connections open.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

enum { MAX_FDS = 20000, WINDOW = 32, PACED_WINDOW = 1000, PATIENCE_SECONDS = 10, HOLD_SECONDS = 300 };

static struct { double began; int number, sent; } connections[MAX_FDS];

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1e6 + time.tv_nsec / 1e3;
}

static int ascending(const void *a, const void *b) { return (*(double *)a > *(double *)b) - (*(double *)a < *(double *)b); }

int main(int count_of_arguments, char **arguments) {
  if (count_of_arguments < 5) return 2;
  const int count = atoi(arguments[2]), rate = atoi(arguments[3]), every = atoi(arguments[4]), hold = count_of_arguments > 5;
  const struct sockaddr_in server = {AF_INET, htons(atoi(arguments[1])), {inet_addr("198.51.100.2")}};
  const int poller = epoll_create1(0);
  double *times = calloc(count, sizeof *times), start = now(), progress = start;
  int begun = 0, done = 0, wrong = 0;
  setrlimit(RLIMIT_NOFILE, &(struct rlimit){MAX_FDS, MAX_FDS});
  prctl(PR_SET_TIMERSLACK, 1);

  while (done < count && now() - progress < PATIENCE_SECONDS * 1e6) {
    double wait = 1e5;
    while (begun < count && begun - done < (rate ? PACED_WINDOW : WINDOW)) {
      double due = rate ? start + 1e6 * begun / rate - now() : 0;
      if (due > 0) { wait = due < wait ? due : wait; break; }
      int fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
      if (fd < 0 || fd >= MAX_FDS) { perror("socket"); return 1; }
      setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger)); /* Frees the port at once. */
      connections[fd] = (typeof(*connections)){now(), begun++, 0};
      connect(fd, (const struct sockaddr *)&server, sizeof server);
      epoll_ctl(poller, EPOLL_CTL_ADD, fd, &(struct epoll_event){EPOLLIN | EPOLLOUT | EPOLLET, {.fd = fd}});
      if (rate) { wait = 0; break; }
    }
    struct epoll_event events[WINDOW];
    int ready = epoll_pwait2(poller, events, WINDOW, &(struct timespec){0, wait * 1e3}, NULL);
    for (int index = 0; index < ready; index++) {
      int fd = events[index].data.fd, number = connections[fd].number, blocked = every && number % every == 0;
      char text[512];
      if (!connections[fd].sent) {
        int size = sprintf(text, "GET / HTTP/1.1\r\nHost: n%d.%s.example\r\n\r\n", number, blocked ? "blocked" : "allowed");
        connections[fd].sent = send(fd, text, size, MSG_NOSIGNAL) == size;
        if (connections[fd].sent && !hold) continue;
        wrong += !connections[fd].sent;
      } else {
        int size = recv(fd, text, sizeof text, 0);
        if (hold || (size < 0 && errno == EAGAIN)) continue;
        wrong += blocked ? !(size < 0 && errno == ECONNRESET) : size <= 0;
      }
      times[done++] = (progress = now()) - connections[fd].began;
      if (!hold) close(fd);
    }
  }
  qsort(times, done, sizeof *times, ascending);
  printf("{\"rate\":%.0f,\"wrong\":%d,\"unanswered\":%d,\"median\":%.0f,\"p99\":%.0f}\n", 1e6 * done / (now() - start), wrong,
         count - done, times[done / 2], times[done * 99L / 100]);
  fflush(stdout);
  if (hold) sleep(HOLD_SECONDS);
  return 0;
}
