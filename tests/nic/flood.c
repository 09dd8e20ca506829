// SPDX-License-Identifier: GPL-2.0
/*
 * Keeps a flood from starving the talkers.
 *
 * Every host's soft interrupts run on the one processor, ahead of all talkers, and a flood across a bridge
 * takes all of it. A talker would wait for the work of other hosts, which no real one does, and could be
 * stopped halfway through a send until its window had closed. So while a real-time task is overdue, ports
 * miss the flood's frames, as if their receive rings were full.
 *
 * Pausing the flood's transmit queues would not do: a frame for a stopped queue blocks all of taprio.
 */
#include <linux/sched/rt.h>

#include "labnic.h"

#define OVERDUE_NS 100000

/* The start of the addresses that Network::flood sends to. */
static const u8 flood_prefix[] = { 0x02, 0xf1 };

/* When a real-time program woke, or 0 once all have gone back to sleep. */
static u64 woke_ns;

void lab_flood_task_woke(void *data, struct task_struct *task)
{
	if (!woke_ns && rt_task(task) && !(task->flags & PF_KTHREAD))
		woke_ns = ktime_get_raw_fast_ns();
}

void lab_flood_task_switched(void *data, bool preempt, struct task_struct *previous,
			     struct task_struct *next, unsigned int previous_state)
{
	if (!rt_task(next))
		woke_ns = 0;
}

bool lab_flood_gives_way(const struct sk_buff *skb)
{
	u64 since_ns = READ_ONCE(woke_ns);

	return since_ns && !memcmp(skb->data, flood_prefix, sizeof(flood_prefix)) &&
	       ktime_get_raw_fast_ns() - since_ns > OVERDUE_NS;
}
