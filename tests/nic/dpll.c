// SPDX-License-Identifier: GPL-2.0
/*
 * A DPLL that pulls a clock's oscillator to one of its inputs: a socket, or the
 * signal that a port receives, which runs at the rate of the far end's oscillator.
 */

#include <linux/seq_file.h>

#include "dpll.h"

#define TICK_MS 20
/* A quarter of the difference a tick is a bandwidth of about 2 Hz. */
#define PULL_DIVISOR 4
#define PULL_IN_PPB 15000
/* In a loop, nothing corrects the small bias that every DPLL has. */
#define LOOP_BIAS_PPB 10

DEFINE_MUTEX(lab_dpll_lock);

static struct lab_clock *far_clock(const struct lab_pin *pin)
{
	struct lab_port *peer;

	if (!pin || !pin->port || !netif_carrier_ok(pin->port->dev))
		return NULL;
	guard(rcu)();
	peer = rcu_dereference(pin->port->peer);
	return peer ? peer->clock : NULL;
}

static bool has_signal(const struct lab_pin *pin, s64 *rate)
{
	struct lab_clock *far = far_clock(pin);

	if (!far && !(pin && pin->has_signal))
		return false;
	*rate = far ? READ_ONCE(far->oscillator_rate) : pin->signal_rate;
	return abs(*rate) <= lab_rate_from_ppb(PULL_IN_PPB);
}

static bool is_in_loop(const struct lab_dpll *dpll)
{
	const struct lab_dpll *next = dpll;
	int hops;

	for (hops = 0; next && hops < 256; hops++) {
		struct lab_clock *far = far_clock(next->active);

		next = far ? far->dpll : NULL;
		if (next == dpll)
			return true;
	}
	return false;
}

/* Runs at every change as well as every tick, so that no loop is too short to be counted. */
static void choose(struct lab_dpll *dpll, s64 *rate)
{
	struct lab_pin *input, *best = NULL;
	s64 offered;

	list_for_each_entry(input, &dpll->inputs, list) {
		if (input->enabled && (!best || input->priority < best->priority) &&
		    has_signal(origin_of(input), &offered)) {
			best = input;
			*rate = offered;
		}
	}
	best = best ? origin_of(best) : NULL;
	if (best != dpll->active)
		dpll->active_ticks = 0;
	dpll->active = best;
	if (is_in_loop(dpll)) {
		dpll->loops++;
		*rate += lab_rate_from_ppb(LOOP_BIAS_PPB);
	}
}

int lab_dpll_changed(struct lab_dpll *dpll)
{
	s64 rate = 0;

	choose(dpll, &rate);
	return 0;
}

void lab_dpll_tick(struct work_struct *work)
{
	struct lab_dpll *dpll = container_of(work, struct lab_dpll, tick.work);
	s64 rate = 0, present = READ_ONCE(dpll->clock->oscillator_rate);

	guard(mutex)(&lab_dpll_lock);
	choose(dpll, &rate);
	lab_clock_pull(dpll->clock, dpll->active, dpll->active ? (rate - present) / PULL_DIVISOR : 0);
	dpll->active_ticks += dpll->active && !is_locked(dpll);
	dpll->was_locked |= is_locked(dpll);
	/* Clocks outlast their tests, and must not go on costing the later ones time. */
	if (dpll->ports)
		schedule_delayed_work(&dpll->tick, msecs_to_jiffies(TICK_MS));
}

int lab_dpll_feed(struct lab_dpll *dpll, const char *label, bool on, s32 error_ppb)
{
	struct lab_pin *socket;

	guard(mutex)(&lab_dpll_lock);
	for (socket = dpll->sockets; socket < dpll->sockets + SOCKETS; socket++) {
		if (!strcmp(socket->properties.board_label, label)) {
			socket->has_signal = on;
			socket->signal_rate = lab_rate_from_ppb(error_ppb);
			return lab_dpll_changed(dpll);
		}
	}
	return -ENOENT;
}

void lab_dpll_show(struct lab_dpll *dpll, struct seq_file *file)
{
	const char *input = "-";

	guard(mutex)(&lab_dpll_lock);
	if (is_locked(dpll))
		input = dpll->active->port ? dpll->active->port->dev->name :
					     dpll->active->properties.board_label;
	seq_printf(file, "%s %s %lld %llu\n", dpll->clock->name, input,
		   lab_ppb_from_rate(READ_ONCE(dpll->clock->oscillator_rate)), dpll->loops);
}
