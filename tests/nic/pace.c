// SPDX-License-Identifier: GPL-2.0
/*
 * Keeps guest time from leaping while the host serves a file.
 *
 * QEMU takes an idle guest straight to its next timer, and a guest that waits for a file is idle. One read
 * from a slow disk would use up every timeout there is. So while a request is open, a timer is always near.
 */
#include <linux/hrtimer.h>
#include <linux/kprobes.h>

#include "labnic.h"

#define STEP_NS 50000
/* A request that was cancelled gets no reply. */
#define PATIENCE_NS NSEC_PER_SEC

static struct hrtimer pace;
static atomic_t open_requests;
static u64 last_request_ns;

static enum hrtimer_restart step(struct hrtimer *timer)
{
	if (ktime_get_ns() - last_request_ns > PATIENCE_NS)
		atomic_set(&open_requests, 0);
	if (!atomic_read(&open_requests))
		return HRTIMER_NORESTART;
	hrtimer_forward_now(timer, STEP_NS);
	return HRTIMER_RESTART;
}

static int requested(struct kprobe *probe, struct pt_regs *registers)
{
	last_request_ns = ktime_get_ns();
	atomic_inc(&open_requests);
	if (!hrtimer_active(&pace))
		hrtimer_start(&pace, STEP_NS, HRTIMER_MODE_REL_HARD);
	return 0;
}

static int answered(struct kprobe *probe, struct pt_regs *registers)
{
	atomic_dec_if_positive(&open_requests);
	return 0;
}

static struct kprobe *probes[] = {
	&(struct kprobe){ .symbol_name = "p9_virtio_request", .pre_handler = requested },
	&(struct kprobe){ .symbol_name = "p9_virtio_zc_request", .pre_handler = requested },
	&(struct kprobe){ .symbol_name = "p9_client_cb", .pre_handler = answered },
};

void lab_pace_start(void)
{
	hrtimer_init(&pace, CLOCK_MONOTONIC, HRTIMER_MODE_REL_HARD);
	pace.function = step;
	WARN_ON(register_kprobes(probes, ARRAY_SIZE(probes)));
}

void lab_pace_stop(void)
{
	unregister_kprobes(probes, ARRAY_SIZE(probes));
	hrtimer_cancel(&pace);
}
