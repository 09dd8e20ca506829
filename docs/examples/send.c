/*
 * Sends a UDP stream with launch times. `tsnctl plan` tells the interval, the offset, and how far ahead to send.
 *
 *   gcc -O2 send.c -o send
 *   sudo chrt --fifo 40 ./send ADDRESS PORT INTERVAL_NS OFFSET_NS AHEAD_NS COUNT
 */
#include <arpa/inet.h>
#include <err.h>
#include <linux/net_tstamp.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

#define SECOND 1000000000

static uint64_t now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_TAI, &time);
	return (uint64_t)time.tv_sec * SECOND + time.tv_nsec;
}

static void send_at(int sender, uint64_t launch, void *data, size_t length)
{
	_Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(launch))] = { 0 };
	struct iovec payload = { data, length };
	struct msghdr message = { .msg_iov = &payload, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof(control) };
	struct cmsghdr *header = CMSG_FIRSTHDR(&message);

	*header = (struct cmsghdr){ .cmsg_len = CMSG_LEN(sizeof(launch)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_TXTIME };
	memcpy(CMSG_DATA(header), &launch, sizeof(launch));
	if (sendmsg(sender, &message, 0) < 0)
		warn("cannot send");
}

int main(int count, char **words)
{
	struct sockaddr_in to = { .sin_family = AF_INET };
	struct sock_txtime clock = { .clockid = CLOCK_TAI };
	int sender = socket(AF_INET, SOCK_DGRAM, 0);

	if (count != 7 || inet_pton(AF_INET, words[1], &to.sin_addr) != 1 || atoll(words[3]) <= 0)
		errx(2, "usage: send ADDRESS PORT INTERVAL_NS OFFSET_NS AHEAD_NS COUNT");
	to.sin_port = htons(atoi(words[2]));
	uint64_t interval = atoll(words[3]), offset = atoll(words[4]), ahead = atoll(words[5]);

	if (setsockopt(sender, SOL_SOCKET, SO_TXTIME, &clock, sizeof(clock)))
		err(1, "cannot use launch times, which takes CAP_NET_ADMIN");
	if (connect(sender, (struct sockaddr *)&to, sizeof(to)))
		err(1, "cannot reach %s", words[1]);
	for (long left = atol(words[6]); left > 0; left--) {
		/* Intervals count from 1970, so every host agrees on them. One that is too near is left out. */
		uint64_t launch = ((now() + ahead - offset) / interval + 1) * interval + offset;
		struct timespec wake = { (launch - ahead) / SECOND, (launch - ahead) % SECOND };

		clock_nanosleep(CLOCK_TAI, TIMER_ABSTIME, &wake, NULL);
		/* The payload here is the launch time, so that a listener can work out the latency. */
		send_at(sender, launch, &launch, sizeof(launch));
	}
}
