// SPDX-License-Identifier: GPL-2.0
/*
 * Transmission: one frame on the wire at a time, at the line rate.
 *
 * Queue 0 is the most urgent. Wire times are computed, not taken from the timer,
 * so a busy processor delays the delivery of a frame but never moves its
 * timestamps.
 */

#include <linux/etherdevice.h>

#include "labnic.h"

/* A queue with credit or launch times must see some way ahead. */
#define TIMED_RING 64

/*
 * Any other is kept short, as byte queue limits keep it. The wire then waits for
 * the processor that all hosts share, and does not run ahead of its receiver.
 */
static bool is_full(struct lab_queue *queue)
{
	struct sk_buff *skb;
	u32 bytes = 0;

	if (skb_queue_len(&queue->frames) >= TIMED_RING)
		return true;
	if (queue->launches || queue->idle_slope_bps)
		return false;
	skb_queue_walk(&queue->frames, skb)
		bytes += queue->window_count ? skb->len : ETH_FRAME_LEN;
	return bytes > VLAN_ETH_FRAME_LEN;
}

/* Picks the frame that can start first. A choice stands open until its frame has started. */
void lab_wire_choose(struct lab_port *port)
{
	s64 now_ns = ktime_get_raw_ns(), end_ns;
	int queue;

	if (port->sending >= 0 && port->sending_since_ns <= now_ns)
		return;
	port->sending = -1;
	port->sending_since_ns = S64_MAX;
	for (queue = 0; queue < LAB_QUEUES; queue++) {
		s64 start_ns = lab_earliest_start(port, queue);

		if (start_ns < port->sending_since_ns) {
			port->sending_since_ns = start_ns;
			port->sending = queue;
		}
	}
	if (port->sending < 0)
		return;
	end_ns = port->sending_since_ns +
		 lab_wire_ns(port, LAB_PREAMBLE_BYTES + ETH_FCS_LEN +
					   skb_peek(&port->queues[port->sending].frames)->len);
	hrtimer_start(&port->arrival, max_t(s64, 0, end_ns + port->cable_delay_ns - now_ns),
		      HRTIMER_MODE_REL_SOFT);
}

/* Takes the frame that has been on the wire out of its queue. */
static struct sk_buff *finish_sending(struct lab_port *port)
{
	int queue = port->sending;
	struct sk_buff *skb;

	if (queue < 0)
		return NULL;
	skb = __skb_dequeue(&port->queues[queue].frames);
	lab_charge(port, queue, skb, port->sending_since_ns);
	port->sending = -1;
	lab_wire_choose(port);
	netif_wake_subqueue(port->dev, queue);
	return skb;
}

static void receive(struct lab_port *port, struct sk_buff *skb, s64 stamp_point_ns)
{
	if (!netif_carrier_ok(port->dev) || !pskb_may_pull(skb, VLAN_ETH_HLEN) ||
	    !lab_port_accepts(port, skb) || lab_flood_gives_way(skb) || skb_unclone(skb, GFP_ATOMIC)) {
		consume_skb(skb);
		return;
	}
	/* Nothing but the bytes crosses a cable. */
	skb_orphan(skb);
	skb_scrub_packet(skb, true);
	skb_clear_hash(skb);
	skb_set_delivery_time(skb, 0, SKB_CLOCK_REALTIME);
	skb->priority = 0;
	skb_record_rx_queue(skb, lab_receive_queue(port, skb));
	port->received[skb_get_rx_queue(skb)]++;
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
		stamp_point_ns = port->sending_since_ns + lab_wire_ns(port, LAB_PREAMBLE_BYTES);
		skb = finish_sending(port);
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
	u16 index = skb_get_queue_mapping(skb);
	struct lab_queue *queue = &port->queues[index];

	if (eth_skb_pad(skb))
		return NETDEV_TX_OK;
	guard(spinlock)(&port->wire_lock);
	/* igc drops, without a counter, what is meant for a queue that never opens. */
	if (!netif_carrier_ok(dev) || (port->gated && !queue->window_count)) {
		dev_kfree_skb_any(skb);
		return NETDEV_TX_OK;
	}
	if (port->stamping.tx_type == HWTSTAMP_TX_ON && skb_shinfo(skb)->tx_flags & SKBTX_HW_TSTAMP)
		reserve_stamp(port, skb);
	*LAB_FRAME(skb) = (struct lab_frame){ ktime_get_raw_ns(), lab_launch_time(port, index, skb) };
	skb_tx_timestamp(skb);
	__skb_queue_tail(&queue->frames, skb);
	if (is_full(queue))
		netif_stop_subqueue(dev, index);
	if (skb_queue_len(&queue->frames) == 1)
		lab_wire_choose(port);
	return NETDEV_TX_OK;
}

void lab_wire_init(struct lab_port *port)
{
	int queue;

	for (queue = 0; queue < LAB_QUEUES; queue++)
		__skb_queue_head_init(&port->queues[queue].frames);
	port->sending = -1;
	spin_lock_init(&port->wire_lock);
	hrtimer_init(&port->arrival, CLOCK_MONOTONIC, HRTIMER_MODE_REL_SOFT);
	port->arrival.function = arrive;
}

void lab_wire_flush(struct lab_port *port)
{
	int queue;

	scoped_guard(spinlock_bh, &port->wire_lock) {
		for (queue = 0; queue < LAB_QUEUES; queue++)
			__skb_queue_purge(&port->queues[queue].frames);
		port->sending = -1;
	}
	hrtimer_cancel(&port->arrival);
	atomic_set(&port->tx_stamps_pending, 0);
}
