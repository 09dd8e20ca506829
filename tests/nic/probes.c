// SPDX-License-Identifier: GPL-2.0
/* Attaches the module's probes to the kernel's tracepoints, which are not exported by name. */
#include <linux/tracepoint.h>

#include "labnic.h"

static const struct {
	const char *tracepoint;
	void *function;
} probes[] = {
	{ "hrtimer_start", lab_stalls_timer_started },
	{ "hrtimer_expire_entry", lab_stalls_timer_expired },
	{ "sched_wakeup", lab_flood_task_woke },
	{ "sched_switch", lab_flood_task_switched },
};

static void *probe_of(const struct tracepoint *point)
{
	for (int index = 0; index < ARRAY_SIZE(probes); index++)
		if (!strcmp(point->name, probes[index].tracepoint))
			return probes[index].function;
	return NULL;
}

static void attach(struct tracepoint *point, void *data)
{
	if (probe_of(point))
		WARN_ON(tracepoint_probe_register(point, probe_of(point), NULL));
}

static void detach(struct tracepoint *point, void *data)
{
	if (probe_of(point))
		tracepoint_probe_unregister(point, probe_of(point), NULL);
}

void lab_probes_attach(void)
{
	for_each_kernel_tracepoint(attach, NULL);
}

void lab_probes_detach(void)
{
	for_each_kernel_tracepoint(detach, NULL);
	tracepoint_synchronize_unregister();
}
