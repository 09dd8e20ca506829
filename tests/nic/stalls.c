// SPDX-License-Identifier: GPL-2.0
/*
 * Notes when the kernel keeps interrupts off for longer than a plan allows its software gates.
 * A test that fails in such a moment would otherwise show only a late frame.
 */
#include <linux/hrtimer.h>
#include <linux/seq_file.h>
#include <linux/stacktrace.h>

#include "labnic.h"

/* The default software-delay of a profile. */
#define LEAST_STALL_NS 40000
#define KEPT 32
/* The frames of the timer interrupt itself. */
#define OWN_FRAMES 7

struct stall {
	s64 at_ns;
	s64 length_ns;
	char task[TASK_COMM_LEN];
	unsigned long frames[8];
	unsigned int depth;
};

/* The guest has one processor, and both probes write with interrupts off. */
static struct stall stalls[KEPT];
static unsigned int count;
static s64 last_timer_event_ns;

void lab_stalls_timer_started(void *data, struct hrtimer *timer, enum hrtimer_mode mode)
{
	last_timer_event_ns = ktime_get_ns();
}

void lab_stalls_timer_expired(void *data, struct hrtimer *timer, ktime_t *now)
{
	s64 at_ns, length_ns;
	struct stall *stall;

	if (!in_hardirq())
		return;
	at_ns = ktime_get_ns();
	/* A timer that was set for a time gone by is late, but nothing has held it up. */
	length_ns = min(*now - hrtimer_get_expires(timer), at_ns - last_timer_event_ns);
	last_timer_event_ns = at_ns;
	if (length_ns < LEAST_STALL_NS)
		return;
	stall = &stalls[count++ % KEPT];
	stall->at_ns = at_ns;
	stall->length_ns = length_ns;
	strscpy(stall->task, current->comm, sizeof(stall->task));
	stall->depth = stack_trace_save(stall->frames, ARRAY_SIZE(stall->frames), OWN_FRAMES);
}

/* Shows the latest stalls since the last read. */
int lab_stalls_show(struct seq_file *file, void *data)
{
	unsigned int total = READ_ONCE(count);

	for (unsigned int index = total - min(total, KEPT); index < total; index++) {
		const struct stall *stall = &stalls[index % KEPT];

		seq_printf(file, "%lld ms ago, a timer waited %lld us for %s in",
			   (ktime_get_ns() - stall->at_ns) / NSEC_PER_MSEC,
			   stall->length_ns / NSEC_PER_USEC, stall->task);
		for (unsigned int frame = 0; frame < stall->depth; frame++)
			seq_printf(file, " %ps", (void *)stall->frames[frame]);
		seq_putc(file, '\n');
	}
	/* Otherwise this is called again, with a larger buffer. */
	if (!seq_has_overflowed(file))
		WRITE_ONCE(count, 0);
	return 0;
}
