/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The lab NIC: cabled four-queue Ethernet ports with a line rate, a drifting
 * clock and hardware timestamps.
 *
 * "True time" is CLOCK_MONOTONIC_RAW, which nothing can steer.
 */
#ifndef LABNIC_H
#define LABNIC_H

#include <linux/ethtool.h>
#include <linux/hrtimer.h>
#include <linux/if_vlan.h>
#include <linux/net_tstamp.h>
#include <linux/netdevice.h>
#include <linux/prandom.h>
#include <linux/ptp_clock_kernel.h>

#define LAB_QUEUES 4
#define LAB_PREAMBLE_BYTES 8
#define LAB_GAP_BYTES 12
#define LAB_NAME_SIZE 32
#define LAB_GROUP_HASH_BITS 12

#define LAB_WINDOWS 64
#define LAB_RULES 64

enum lab_model {
	LAB_PLAIN = 0,	/* no offloads */
	LAB_OTHER = 1,	/* another maker's TSN NIC: a real gate list, and MAC Merge */
	LAB_I210 = 210,
	LAB_I225 = 225,
	LAB_I226 = 226,
};

/* How a NIC departs from the ideal. Tests set these by name; see control.c. */
struct lab_quirks {
	s32 model;			/* enum lab_model; it counts for ports made afterwards */
	s32 stamp_resolution_ns;	/* also the jitter, either way */
	s32 lose_tx_stamp_every;
	s32 rx_latency_ns;		/* what the timestamps leave out of the PHY's delay */
	s32 precise_reads_fail;
	s32 link_loss_ends_stamping;
	s32 dpll_refuses;		/* to change the state of its inputs */
};

/* Times carry a fraction, and rates are deviations from 1, both in units of 2^-40. */
struct lab_clock {
	struct list_head list;
	char name[LAB_NAME_SIZE];
	struct ptp_clock_info info;
	struct ptp_clock *ptp;
	struct lab_quirks quirks;
	struct lab_dpll *dpll;	/* NULL unless a test asks for one */

	spinlock_t lock;	/* for all below */
	s64 anchor_true_ns;
	s64 anchor_ns;
	s64 anchor_fraction;
	s64 oscillator_rate;
	s64 steering_rate;
	bool pulled;		/* by the DPLL, so that it does not wander */
	s64 next_wander_true_ns;
	u32 jumps;		/* steps that a running gate cycle cannot follow */
	/* Two generators, so that the amount of traffic does not change the drift. */
	struct rnd_state wander_random;
	struct rnd_state jitter_random;
};

/* A frame in a transmit queue. */
struct lab_frame {
	s64 queued_ns;		/* true time */
	s64 launch_ns;		/* NIC time; 0 for at once */
};

#define LAB_FRAME(skb) ((struct lab_frame *)(skb)->cb)

struct lab_queue {
	struct sk_buff_head frames;
	bool launches;
	u64 idle_slope_bps;	/* 0 without a shaper */
	u32 hi_credit_bytes;
	s64 credit_zero_ns;	/* the true time at which its credit is, or was, zero */
	u32 window_count;
	struct {
		u32 start_ns, end_ns;
	} windows[LAB_WINDOWS];
};

struct lab_port {
	enum lab_model model;
	struct net_device *dev;
	struct lab_port __rcu *peer;
	struct lab_clock *clock;	/* NULL: software timestamps only */
	struct lab_pin *pin;		/* NULL without a DPLL */
	u32 speed_mbps;
	u32 cable_delay_ns;
	struct hwtstamp_config stamping;
	bool stamping_dead;		/* though it is still reported as on */
	u32 tx_stamps;
	atomic_t tx_stamps_pending;
	u64 tx_stamps_skipped;
	DECLARE_BITMAP(vlans, VLAN_N_VID);
	DECLARE_BITMAP(groups, 1 << LAB_GROUP_HASH_BITS);

	/* Under the RTNL lock. */
	bool tsn_mode;
	bool reset_wanted;
	bool training;		/* the link is not back yet after a reset */
	struct delayed_work reset_work;
	u64 resets;
	u64 refusals;
	bool eee;
	struct ethtool_pauseparam pause;
	struct ethtool_mm_cfg merge;
	u64 preemptible_classes;
	DECLARE_BITMAP(rules_in_use, LAB_RULES);
	struct ethtool_rx_flow_spec rules[LAB_RULES];
	u64 received[LAB_QUEUES];

	spinlock_t wire_lock;	/* for all below */
	struct lab_queue queues[LAB_QUEUES];
	bool gated;
	s64 base_time_ns;
	u32 cycle_ns;
	u32 jumps_at_start;
	int sending;		/* the queue whose first frame is on the wire, or next on it; or -1 */
	s64 sending_since_ns;
	s64 wire_free_ns;
	struct hrtimer arrival;
};

static inline bool lab_is_igc(const struct lab_port *port)
{
	return port->model == LAB_I225 || port->model == LAB_I226;
}

static inline bool lab_is_intel(const struct lab_port *port)
{
	return port->model == LAB_I210 || lab_is_igc(port);
}

/* chip.c */
int lab_setup_tc(struct net_device *dev, enum tc_setup_type type, void *data);
void lab_clear_schedule(struct lab_port *port);

/* clock.c */
s64 lab_rate_from_ppb(s64 ppb);
s64 lab_ppb_from_rate(s64 rate);
void lab_clock_pull(struct lab_clock *clock, bool pulled, s64 rate_change);
void lab_clock_set(struct lab_clock *clock, s64 value_ns);
s64 lab_clock_gain(const struct lab_clock *clock, s64 elapsed_ns);
struct lab_clock *lab_clock_create(const char *name, s64 offset_ns, s32 error_ppb, u64 seed);
void lab_clock_destroy(struct lab_clock *clock);
s64 lab_clock_read(struct lab_clock *clock, s64 true_ns);
ktime_t lab_clock_stamp(struct lab_clock *clock, s64 true_ns);

/* dpll.c */
int lab_dpll_feed(struct lab_dpll *dpll, const char *label, bool on, s32 error_ppb);
void lab_dpll_show(struct lab_dpll *dpll, struct seq_file *file);

/* ethtool.c */
extern const struct ethtool_ops lab_ethtool_ops;
u16 lab_receive_queue(const struct lab_port *port, const struct sk_buff *skb);

/* flood.c */
void lab_flood_task_woke(void *data, struct task_struct *task);
void lab_flood_task_switched(void *data, bool preempt, struct task_struct *previous,
			     struct task_struct *next, unsigned int previous_state);
bool lab_flood_gives_way(const struct sk_buff *skb);

/* pace.c */
void lab_pace_start(void);
void lab_pace_stop(void);

/* pins.c */
int lab_dpll_create(struct lab_clock *clock, bool automatic);
void lab_dpll_destroy(struct lab_dpll *dpll);
void lab_dpll_add_port(struct lab_port *port);
void lab_dpll_remove_port(struct lab_port *port);

/* port.c */
void lab_port_reset(struct lab_port *port);
extern struct rtnl_link_ops lab_link_ops;
struct lab_port *lab_port_create(const char *name, struct lab_clock *clock, u32 speed_mbps,
				 u32 cable_delay_ns);
bool lab_port_accepts(struct lab_port *port, const struct sk_buff *skb);

/* probes.c */
void lab_probes_attach(void);
void lab_probes_detach(void);

/* shaping.c */
s64 lab_wire_ns(const struct lab_port *port, u32 bytes);
s64 lab_launch_time(const struct lab_port *port, int queue, const struct sk_buff *skb);
s64 lab_earliest_start(const struct lab_port *port, int queue);
void lab_charge(struct lab_port *port, int queue, const struct sk_buff *skb, s64 start_ns);

/* stalls.c */
void lab_stalls_timer_started(void *data, struct hrtimer *timer, enum hrtimer_mode mode);
void lab_stalls_timer_expired(void *data, struct hrtimer *timer, ktime_t *now);
int lab_stalls_show(struct seq_file *file, void *data);

/* wire.c */
void lab_wire_choose(struct lab_port *port);
void lab_wire_init(struct lab_port *port);
void lab_wire_flush(struct lab_port *port);
netdev_tx_t lab_wire_transmit(struct sk_buff *skb, struct net_device *dev);

#endif
