// SPDX-License-Identifier: GPL-2.0
/*
 * Transmission: one frame on the wire at a time, at the line rate.
 *
 * Each queue holds one waiting frame, and queue 0 is the most urgent. Wire
 * times are computed, not taken from the timer, so a busy processor delays the
 * delivery of a frame but never moves its timestamps.
 */

#include <linux/etherdevice.h>

#include "labnic.h"

#define PREAMBLE_BYTES 8
#define GAP_BYTES 12

static s64 wire_ns(const struct lab_port *port, u32 bytes)
{
	return DIV_ROUND_UP(bytes * 8000ULL, port->speed_mbps);
}

/* The queue whose frame can start first; among equals, the most urgent. */
static int next_queue(const struct lab_port *port, s64 *start_ns)
{
	int queue, best = -1;

	*start_ns = S64_MAX;
	for (queue = 0; queue < LAB_QUEUES; queue++) {
		s64 start = max(port->wire_free_ns, port->waiting_since_ns[queue]);

		if (port->waiting[queue] && start < *start_ns) {
			*start_ns = start;
			best = queue;
		}
	}
	return best;
}

static void start_next(struct lab_port *port)
{
	s64 start_ns, end_ns;
	int queue = next_queue(port, &start_ns);

	if (port->sending || queue < 0)
		return;
	port->sending = port->waiting[queue];
	port->waiting[queue] = NULL;
	port->sending_since_ns = start_ns;
	end_ns = start_ns + wire_ns(port, PREAMBLE_BYTES + port->sending->len + ETH_FCS_LEN);
	port->wire_free_ns = end_ns + wire_ns(port, GAP_BYTES);
	hrtimer_start(&port->arrival,
		      max_t(s64, 0, end_ns + port->cable_delay_ns - ktime_get_raw_ns()),
		      HRTIMER_MODE_REL_SOFT);
	netif_wake_subqueue(port->dev, queue);
}

static void receive(struct lab_port *port, struct sk_buff *skb, s64 stamp_point_ns)
{
	if (!netif_running(port->dev) || !pskb_may_pull(skb, VLAN_ETH_HLEN) ||
	    !lab_port_accepts(port, skb) || skb_unclone(skb, GFP_ATOMIC)) {
		consume_skb(skb);
		return;
	}
	/* Nothing but the bytes crosses a cable. */
	skb_orphan(skb);
	skb_scrub_packet(skb, true);
	skb_clear_hash(skb);
	skb_set_delivery_time(skb, 0, SKB_CLOCK_REALTIME);
	skb->priority = 0;
	skb->queue_mapping = 0;
	/* A checksum that was left to the NIC counts as right. Any other gets checked. */
	if (skb->ip_summed != CHECKSUM_PARTIAL)
		skb->ip_summed = CHECKSUM_NONE;
	skb_shinfo(skb)->tx_flags = 0;
	skb_hwtstamps(skb)->hwtstamp = 0;
	if (port->stamping.rx_filter != HWTSTAMP_FILTER_NONE && !port->stamping_dead)
		skb_hwtstamps(skb)->hwtstamp =
			lab_clock_stamp(port->clock, stamp_point_ns + port->clock->quirks.rx_latency_ns);
	port->dev->stats.rx_packets++;
	port->dev->stats.rx_bytes += skb->len;
	skb->protocol = eth_type_trans(skb, port->dev);
	netif_rx(skb);
}

/* Like the i210, a port has one register for transmit timestamps. */
static void reserve_stamp(struct lab_port *port, struct sk_buff *skb)
{
	if (atomic_cmpxchg(&port->tx_stamps_pending, 0, 1))
		port->tx_stamps_skipped++;
	else
		skb_shinfo(skb)->tx_flags |= SKBTX_IN_PROGRESS;
}

static void stamp_sent(struct lab_port *port, struct sk_buff *skb, s64 stamp_point_ns)
{
	s32 lose_every = port->clock->quirks.lose_tx_stamp_every;
	struct skb_shared_hwtstamps stamp = { .hwtstamp = lab_clock_stamp(port->clock, stamp_point_ns) };

	atomic_set(&port->tx_stamps_pending, 0);
	if (!port->stamping_dead && (lose_every <= 0 || ++port->tx_stamps % lose_every))
		skb_tstamp_tx(skb, &stamp);
}

/* The last bit of the frame has reached the far end. */
static enum hrtimer_restart arrive(struct hrtimer *timer)
{
	struct lab_port *port = container_of(timer, struct lab_port, arrival);
	struct lab_port *peer;
	struct sk_buff *skb;
	s64 stamp_point_ns;

	scoped_guard(spinlock, &port->wire_lock) {
		skb = port->sending;
		stamp_point_ns = port->sending_since_ns + wire_ns(port, PREAMBLE_BYTES);
		port->sending = NULL;
		start_next(port);
	}
	if (!skb)
		return HRTIMER_NORESTART;
	port->dev->stats.tx_packets++;
	port->dev->stats.tx_bytes += skb->len;
	if (skb_shinfo(skb)->tx_flags & SKBTX_IN_PROGRESS)
		stamp_sent(port, skb, stamp_point_ns);
	guard(rcu)();
	peer = rcu_dereference(port->peer);
	if (peer)
		receive(peer, skb, stamp_point_ns + port->cable_delay_ns);
	else
		kfree_skb(skb);
	return HRTIMER_NORESTART;
}

netdev_tx_t lab_wire_transmit(struct sk_buff *skb, struct net_device *dev)
{
	struct lab_port *port = netdev_priv(dev);
	u16 queue = skb_get_queue_mapping(skb);

	if (eth_skb_pad(skb))
		return NETDEV_TX_OK;
	guard(spinlock)(&port->wire_lock);
	netif_stop_subqueue(dev, queue);
	if (port->waiting[queue])
		return NETDEV_TX_BUSY;
	if (port->stamping.tx_type == HWTSTAMP_TX_ON && skb_shinfo(skb)->tx_flags & SKBTX_HW_TSTAMP)
		reserve_stamp(port, skb);
	skb_tx_timestamp(skb);
	port->waiting[queue] = skb;
	port->waiting_since_ns[queue] = ktime_get_raw_ns();
	start_next(port);
	return NETDEV_TX_OK;
}

void lab_wire_init(struct lab_port *port)
{
	spin_lock_init(&port->wire_lock);
	hrtimer_init(&port->arrival, CLOCK_MONOTONIC, HRTIMER_MODE_REL_SOFT);
	port->arrival.function = arrive;
}

void lab_wire_flush(struct lab_port *port)
{
	int queue;

	scoped_guard(spinlock_bh, &port->wire_lock) {
		for (queue = 0; queue < LAB_QUEUES; queue++) {
			kfree_skb(port->waiting[queue]);
			port->waiting[queue] = NULL;
		}
		kfree_skb(port->sending);
		port->sending = NULL;
	}
	hrtimer_cancel(&port->arrival);
	atomic_set(&port->tx_stamps_pending, 0);
}
