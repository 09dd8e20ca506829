// SPDX-License-Identifier: GPL-2.0
/* When a queue's first frame may start: launch time, credit and gates, all by the NIC's own clock. */

#include "labnic.h"

#define I210_LAUNCH_UNIT_NS 32

s64 lab_wire_ns(const struct lab_port *port, u32 bytes)
{
	return DIV_ROUND_UP(bytes * 8000ULL, port->speed_mbps);
}

static u32 wire_bytes(const struct sk_buff *skb)
{
	return LAB_PREAMBLE_BYTES + skb->len + ETH_FCS_LEN + LAB_GAP_BYTES;
}

/* igb hands over only the nanoseconds within the second, and has one switch for queues 0 and 1. */
static s64 igb_launch_time(const struct lab_port *port, int queue, s64 wanted_ns)
{
	s64 now_ns, ahead_ns;

	if (!port->queues[queue].launches) {
		if (!port->queues[queue].idle_slope_bps || !port->queues[!queue].launches)
			return 0;
		wanted_ns = 0;
	}
	now_ns = lab_clock_read(port->clock, ktime_get_raw_ns());
	ahead_ns = round_down(wanted_ns % NSEC_PER_SEC, I210_LAUNCH_UNIT_NS) - now_ns % NSEC_PER_SEC;
	ahead_ns = (ahead_ns + NSEC_PER_SEC) % NSEC_PER_SEC;
	return ahead_ns < NSEC_PER_SEC / 2 ? now_ns + ahead_ns : 0;
}

/* igc finds the cycle from the system clock, and can name a time in this cycle or the next only. */
static s64 igc_launch_time(const struct lab_port *port, s64 wanted_ns)
{
	s64 now_ns = ktime_get_clocktai_ns();
	s64 cycle_start_ns = now_ns - (now_ns - port->base_time_ns) % port->cycle_ns;
	s64 offset_ns = max_t(s64, wanted_ns - cycle_start_ns, 0);

	return cycle_start_ns + offset_ns % port->cycle_ns + (offset_ns >= port->cycle_ns ? port->cycle_ns : 0);
}

s64 lab_launch_time(const struct lab_port *port, int queue, const struct sk_buff *skb)
{
	if (port->model == LAB_I210)
		return igb_launch_time(port, queue, skb->tstamp);
	if (!port->queues[queue].launches)
		return 0;
	return lab_is_igc(port) ? igc_launch_time(port, skb->tstamp) : skb->tstamp;
}

/* The first NIC time from at_ns on at which a frame of length_ns fits a window. */
static s64 next_opening(const struct lab_port *port, const struct lab_queue *queue, s64 at_ns, s64 length_ns)
{
	s64 cycle_start_ns, best_ns = S64_MAX;
	u32 index;

	if (at_ns < port->base_time_ns)
		return at_ns;
	cycle_start_ns = at_ns - (at_ns - port->base_time_ns) % port->cycle_ns;
	for (index = 0; index < queue->window_count; index++) {
		s64 opens_ns = cycle_start_ns + queue->windows[index].start_ns;
		s64 last_start_ns = cycle_start_ns + queue->windows[index].end_ns - length_ns;

		if (last_start_ns >= opens_ns)
			best_ns = min(best_ns, at_ns <= last_start_ns ? max(at_ns, opens_ns) : opens_ns + port->cycle_ns);
	}
	return best_ns;
}

/* In true time; S64_MAX for never. */
s64 lab_earliest_start(const struct lab_port *port, int index)
{
	const struct lab_queue *queue = &port->queues[index];
	const struct sk_buff *skb = skb_peek(&queue->frames);
	s64 start_ns, now_ns, ready_ns, allowed_ns;

	if (!skb)
		return S64_MAX;
	start_ns = max(port->wire_free_ns, LAB_FRAME(skb)->queued_ns);
	if (queue->idle_slope_bps)
		start_ns = max(start_ns, queue->credit_zero_ns);
	if (!port->gated && !LAB_FRAME(skb)->launch_ns)
		return start_ns;
	/* The cycle is not anchored anew when the clock is stepped, and all queues stall. */
	if (port->gated && port->jumps_at_start != port->clock->jumps)
		return S64_MAX;

	now_ns = ktime_get_raw_ns();
	ready_ns = lab_clock_read(port->clock, now_ns) + start_ns - now_ns +
		   lab_clock_gain(port->clock, start_ns - now_ns);
	allowed_ns = max(ready_ns, LAB_FRAME(skb)->launch_ns);
	if (port->gated)
		allowed_ns = next_opening(port, queue, allowed_ns, lab_wire_ns(port, wire_bytes(skb) - LAB_GAP_BYTES));
	if (allowed_ns == S64_MAX)
		return S64_MAX;
	return start_ns + allowed_ns - ready_ns - lab_clock_gain(port->clock, allowed_ns - ready_ns);
}

/* Credit grows while a frame waits, up to its limit, and is not kept while the queue is empty. */
void lab_charge(struct lab_port *port, int index, const struct sk_buff *skb, s64 start_ns)
{
	struct lab_queue *queue = &port->queues[index];
	s64 saved_ns, cost_ns;

	port->wire_free_ns = start_ns + lab_wire_ns(port, wire_bytes(skb));
	if (!queue->idle_slope_bps)
		return;
	saved_ns = queue->hi_credit_bytes * 8ULL * NSEC_PER_SEC / queue->idle_slope_bps;
	cost_ns = wire_bytes(skb) * 8ULL * NSEC_PER_SEC / queue->idle_slope_bps;
	queue->credit_zero_ns = max3(queue->credit_zero_ns, LAB_FRAME(skb)->queued_ns, start_ns - saved_ns) + cost_ns;
}
