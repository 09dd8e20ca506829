/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The lab NIC: cabled four-queue Ethernet ports with a line rate, a drifting
 * clock and hardware timestamps.
 *
 * "True time" is CLOCK_MONOTONIC_RAW, which nothing can steer.
 */
#ifndef LABNIC_H
#define LABNIC_H

#include <linux/hrtimer.h>
#include <linux/if_vlan.h>
#include <linux/net_tstamp.h>
#include <linux/netdevice.h>
#include <linux/prandom.h>
#include <linux/ptp_clock_kernel.h>

#define LAB_QUEUES 4
#define LAB_NAME_SIZE 32
#define LAB_GROUP_HASH_BITS 12

/* How a NIC departs from the ideal. Tests set these by name; see control.c. */
struct lab_quirks {
	s32 stamp_resolution_ns;	/* also the jitter, either way */
	s32 lose_tx_stamp_every;
	s32 rx_latency_ns;		/* what the timestamps leave out of the PHY's delay */
	s32 precise_reads_fail;
	s32 link_loss_ends_stamping;
};

/* Times carry a fraction, and rates are deviations from 1, both in units of 2^-40. */
struct lab_clock {
	struct list_head list;
	char name[LAB_NAME_SIZE];
	struct ptp_clock_info info;
	struct ptp_clock *ptp;
	struct lab_quirks quirks;

	spinlock_t lock;	/* for all below */
	s64 anchor_true_ns;
	s64 anchor_ns;
	s64 anchor_fraction;
	s64 oscillator_rate;
	s64 steering_rate;
	s64 next_wander_true_ns;
	/* Two generators, so that the amount of traffic does not change the drift. */
	struct rnd_state wander_random;
	struct rnd_state jitter_random;
};

struct lab_port {
	struct net_device *dev;
	struct lab_port __rcu *peer;
	struct lab_clock *clock;	/* NULL: software timestamps only */
	u32 speed_mbps;
	u32 cable_delay_ns;
	struct hwtstamp_config stamping;
	bool stamping_dead;		/* though it is still reported as on */
	u32 tx_stamps;
	atomic_t tx_stamps_pending;
	u64 tx_stamps_skipped;
	DECLARE_BITMAP(vlans, VLAN_N_VID);
	DECLARE_BITMAP(groups, 1 << LAB_GROUP_HASH_BITS);

	spinlock_t wire_lock;	/* for all below */
	struct sk_buff *waiting[LAB_QUEUES];
	s64 waiting_since_ns[LAB_QUEUES];
	struct sk_buff *sending;
	s64 sending_since_ns;
	s64 wire_free_ns;
	struct hrtimer arrival;
};

/* clock.c */
struct lab_clock *lab_clock_create(const char *name, s64 offset_ns, s32 error_ppb, u64 seed);
void lab_clock_destroy(struct lab_clock *clock);
s64 lab_clock_read(struct lab_clock *clock, s64 true_ns);
ktime_t lab_clock_stamp(struct lab_clock *clock, s64 true_ns);

/* port.c */
extern struct rtnl_link_ops lab_link_ops;
struct lab_port *lab_port_create(const char *name, struct lab_clock *clock, u32 speed_mbps,
				 u32 cable_delay_ns);
bool lab_port_accepts(struct lab_port *port, const struct sk_buff *skb);

/* wire.c */
void lab_wire_init(struct lab_port *port);
void lab_wire_flush(struct lab_port *port);
netdev_tx_t lab_wire_transmit(struct sk_buff *skb, struct net_device *dev);

#endif
