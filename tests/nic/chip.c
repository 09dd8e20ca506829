// SPDX-License-Identifier: GPL-2.0
/*
 * The offloads that each model accepts. The rules for the Intel chips are the
 * behaviour of igb and igc in Linux 6.12, and owe nothing to tsnd's tables.
 */

#include <net/pkt_cls.h>
#include <net/pkt_sched.h>

#include "labnic.h"

#define OTHER_GATE_ENTRIES 64
#define RESERVED_QUEUES 2

/* The caller holds the wire lock, or is alone with the port. */
void lab_clear_schedule(struct lab_port *port)
{
	port->gated = false;
	port->base_time_ns = 0;
	port->cycle_ns = NSEC_PER_SEC;
	port->preemptible_classes = 0;
}

/* Runs of consecutive entries in which the queue is open. The list does not wrap. */
static u32 count_openings(const struct tc_taprio_qopt_offload *schedule, int queue)
{
	bool was_open = false;
	u32 entry, count = 0;

	for (entry = 0; entry < schedule->num_entries; entry++) {
		bool open = schedule->entries[entry].gate_mask & BIT(queue);

		count += open && !was_open;
		was_open = open;
	}
	return count;
}

static int check_schedule(struct lab_port *port, const struct tc_taprio_qopt_offload *schedule)
{
	u32 index;

	if (schedule->base_time < 0)
		return -ERANGE;
	if (port->model == LAB_I225 && port->gated)
		return -EALREADY;
	if (schedule->cycle_time_extension)
		return -EINVAL;
	if (port->model == LAB_I225 && schedule->base_time >= lab_clock_read(port->clock, ktime_get_raw_ns()))
		return -EINVAL;
	for (index = 0; index < schedule->num_entries; index++)
		if (schedule->entries[index].command != TC_TAPRIO_CMD_SET_GATES)
			return -EINVAL;
	if (port->model == LAB_OTHER)
		return schedule->num_entries > OTHER_GATE_ENTRIES ? -EINVAL : 0;
	for (index = 0; index < LAB_QUEUES; index++)
		if (count_openings(schedule, index) > 1)
			return -EINVAL;
	return 0;
}

static void load_windows(struct lab_queue *queue, int index, const struct tc_taprio_qopt_offload *schedule)
{
	u32 entry, start_ns = 0, end_ns;
	bool was_open = false;

	queue->window_count = 0;
	for (entry = 0; entry < schedule->num_entries && start_ns < schedule->cycle_time; entry++) {
		bool open = schedule->entries[entry].gate_mask & BIT(index);

		end_ns = min_t(u64, (u64)start_ns + schedule->entries[entry].interval, schedule->cycle_time);
		if (entry + 1 == schedule->num_entries)
			end_ns = schedule->cycle_time;
		if (open && !was_open)
			queue->windows[queue->window_count++].start_ns = start_ns;
		if (open)
			queue->windows[queue->window_count - 1].end_ns = end_ns;
		was_open = open;
		start_ns = end_ns;
	}
}

static int set_gates(struct lab_port *port, const struct tc_taprio_qopt_offload *schedule)
{
	int queue, error;

	if (port->model == LAB_I210)
		return -EOPNOTSUPP;
	if (schedule->cmd == TAPRIO_CMD_DESTROY) {
		lab_clear_schedule(port);
		return 0;
	}
	error = check_schedule(port, schedule);
	if (error)
		return error;
	for (queue = 0; queue < LAB_QUEUES; queue++)
		load_windows(&port->queues[queue], queue, schedule);
	port->gated = true;
	port->base_time_ns = schedule->base_time;
	port->cycle_ns = schedule->cycle_time;
	port->jumps_at_start = port->clock->jumps;
	port->preemptible_classes = schedule->mqprio.preemptible_tcs;
	return 0;
}

/* The slope register counts in steps, and the driver rounds up. */
static u64 slope_in_steps(const struct lab_port *port, u64 kbps)
{
	if (port->model == LAB_I210)
		return DIV_ROUND_UP(kbps * 61034, 1000000) * 1000000000 / 61034;
	if (lab_is_igc(port))
		return DIV_ROUND_UP(kbps * 61036, 2500000) * 2500000000 / 61036;
	return kbps * 1000;
}

static int set_credit(struct lab_port *port, const struct tc_cbs_qopt_offload *cbs)
{
	struct lab_queue *queues = port->queues;

	if (lab_is_intel(port) && cbs->queue >= RESERVED_QUEUES)
		return -EINVAL;
	if (lab_is_igc(port) && cbs->enable && cbs->queue == 1 && !queues[0].idle_slope_bps)
		return -EINVAL;
	if (lab_is_igc(port) && !cbs->enable && cbs->queue == 0 && queues[1].idle_slope_bps)
		return -EINVAL;
	queues[cbs->queue].idle_slope_bps = cbs->enable ? slope_in_steps(port, cbs->idleslope) : 0;
	queues[cbs->queue].hi_credit_bytes = max(cbs->hicredit, 0);
	return 0;
}

static int set_launch(struct lab_port *port, const struct tc_etf_qopt_offload *etf)
{
	if (port->model == LAB_I210 && etf->queue >= RESERVED_QUEUES)
		return -EINVAL;
	port->queues[etf->queue].launches = etf->enable;
	return 0;
}

/* igc's own mqprio offload switches cbs and etf off, so nobody should want it. */
static int set_classes(struct lab_port *port, const struct tc_mqprio_qopt_offload *classes)
{
	const struct tc_mqprio_qopt *map = &classes->qopt;
	int class;

	if (port->model != LAB_OTHER)
		return -EOPNOTSUPP;
	netdev_reset_tc(port->dev);
	netdev_set_num_tc(port->dev, map->num_tc);
	for (class = 0; class < map->num_tc; class++)
		netdev_set_tc_queue(port->dev, class, map->count[class], map->offset[class]);
	port->preemptible_classes = classes->preemptible_tcs;
	return 0;
}

static int query_capabilities(const struct lab_port *port, struct tc_query_caps_base *query)
{
	struct tc_taprio_caps *taprio = query->caps;

	if (query->type != TC_SETUP_QDISC_TAPRIO)
		return -EOPNOTSUPP;
	taprio->broken_mqprio = lab_is_intel(port);
	taprio->gate_mask_per_txq = port->model != LAB_I210;
	return 0;
}

static bool has_offloads(const struct lab_port *port)
{
	bool any = port->gated;
	int queue;

	for (queue = 0; queue < LAB_QUEUES; queue++)
		any |= port->queues[queue].launches || port->queues[queue].idle_slope_bps;
	return any;
}

static int change(struct lab_port *port, enum tc_setup_type type, void *data)
{
	int error;

	if (type == TC_SETUP_QDISC_MQPRIO)
		return set_classes(port, data);
	guard(spinlock_bh)(&port->wire_lock);
	if (type == TC_SETUP_QDISC_TAPRIO)
		error = set_gates(port, data);
	else
		error = type == TC_SETUP_QDISC_CBS ? set_credit(port, data) : set_launch(port, data);
	lab_wire_choose(port);
	return error;
}

int lab_setup_tc(struct net_device *dev, enum tc_setup_type type, void *data)
{
	struct lab_port *port = netdev_priv(dev);
	const struct tc_taprio_qopt_offload *schedule = data;
	int error;

	if (port->model == LAB_PLAIN)
		return -EOPNOTSUPP;
	switch (type) {
	case TC_QUERY_CAPS:
		return query_capabilities(port, data);
	case TC_SETUP_QDISC_TAPRIO:
		if (schedule->cmd != TAPRIO_CMD_REPLACE && schedule->cmd != TAPRIO_CMD_DESTROY)
			return -EOPNOTSUPP;
		break;
	case TC_SETUP_QDISC_CBS:
	case TC_SETUP_QDISC_ETF:
	case TC_SETUP_QDISC_MQPRIO:
		break;
	default:
		return -EOPNOTSUPP;
	}
	error = change(port, type, data);
	port->refusals += !!error;
	if (port->tsn_mode != has_offloads(port)) {
		port->tsn_mode = !port->tsn_mode;
		if (lab_is_intel(port) && netif_running(dev))
			lab_port_reset(port);
	}
	return error;
}
