// SPDX-License-Identifier: GPL-2.0
/* What ethtool sees and sets. As in the Intel drivers, most changes cost the link. */

#include <linux/linkmode.h>
#include <linux/rtnetlink.h>

#include "labnic.h"

#define IGB_RULES 16

static int lab_get_link_ksettings(struct net_device *dev, struct ethtool_link_ksettings *settings)
{
	struct lab_port *port = netdev_priv(dev);
	bool up = netif_carrier_ok(dev);

	settings->base.speed = up ? port->speed_mbps : SPEED_UNKNOWN;
	settings->base.duplex = up ? DUPLEX_FULL : DUPLEX_UNKNOWN;
	settings->base.port = PORT_TP;
	return 0;
}

static int lab_get_ts_info(struct net_device *dev, struct kernel_ethtool_ts_info *info)
{
	struct lab_port *port = netdev_priv(dev);

	info->so_timestamping = SOF_TIMESTAMPING_TX_SOFTWARE;
	if (!port->clock)
		return 0;
	info->so_timestamping |= SOF_TIMESTAMPING_TX_HARDWARE | SOF_TIMESTAMPING_RX_HARDWARE |
				 SOF_TIMESTAMPING_RAW_HARDWARE;
	info->phc_index = ptp_clock_index(port->clock->ptp);
	info->tx_types = BIT(HWTSTAMP_TX_OFF) | BIT(HWTSTAMP_TX_ON);
	info->rx_filters = BIT(HWTSTAMP_FILTER_NONE) | BIT(HWTSTAMP_FILTER_ALL);
	return 0;
}

/* Both ends negotiate the new speed. */
static int lab_set_link_ksettings(struct net_device *dev, const struct ethtool_link_ksettings *settings)
{
	struct lab_port *port = netdev_priv(dev);
	struct lab_port *peer = rtnl_dereference(port->peer);

	if (!peer || !settings->base.speed || settings->base.speed == SPEED_UNKNOWN)
		return -EINVAL;
	port->speed_mbps = peer->speed_mbps = settings->base.speed;
	lab_port_reset(port);
	return 0;
}

static int lab_nway_reset(struct net_device *dev)
{
	lab_port_reset(netdev_priv(dev));
	return 0;
}

static void lab_get_drvinfo(struct net_device *dev, struct ethtool_drvinfo *info)
{
	struct lab_port *port = netdev_priv(dev);

	strscpy(info->driver, lab_is_igc(port) ? "igc" : lab_is_intel(port) ? "igb" : "labnic");
}

static int lab_get_regs_len(struct net_device *dev)
{
	return sizeof(u32);
}

/* Both drivers put the PCI device ID into the version of a register dump. */
static void lab_get_regs(struct net_device *dev, struct ethtool_regs *regs, void *data)
{
	struct lab_port *port = netdev_priv(dev);

	regs->version = port->model == LAB_I210 ? 0x01001533 : port->model == LAB_I225 ? 0x020015f2 :
			port->model == LAB_I226 ? 0x0200125b : 0;
}

/* The counters and the hardware's own state, which no qdisc dump shows. */
static const char *const statistics[] = {
	"tx_hwtstamp_skipped", "resets", "refusals", "gated", "shaped_queues", "launch_queues",
	"preemptible_classes", "rx_queue_0", "rx_queue_1", "rx_queue_2", "rx_queue_3",
};

static int lab_get_sset_count(struct net_device *dev, int set)
{
	return set == ETH_SS_STATS ? ARRAY_SIZE(statistics) : -EOPNOTSUPP;
}

static void lab_get_strings(struct net_device *dev, u32 set, u8 *names)
{
	int index;

	for (index = 0; index < ARRAY_SIZE(statistics); index++)
		ethtool_puts(&names, statistics[index]);
}

static void lab_get_stats(struct net_device *dev, struct ethtool_stats *stats, u64 *values)
{
	struct lab_port *port = netdev_priv(dev);
	u64 shaped = 0, launching = 0;
	int queue;

	for (queue = 0; queue < LAB_QUEUES; queue++) {
		shaped |= port->queues[queue].idle_slope_bps ? BIT(queue) : 0;
		launching |= port->queues[queue].launches ? BIT(queue) : 0;
	}
	*values++ = port->tx_stamps_skipped;
	*values++ = port->resets;
	*values++ = port->refusals;
	*values++ = port->gated;
	*values++ = shaped;
	*values++ = launching;
	*values++ = port->preemptible_classes;
	memcpy(values, port->received, sizeof(port->received));
}

static void lab_get_channels(struct net_device *dev, struct ethtool_channels *channels)
{
	channels->max_combined = LAB_QUEUES;
	channels->combined_count = dev->real_num_tx_queues;
}

/* igc forgets its schedule here, and leaves the qdisc in place. */
static int lab_set_channels(struct net_device *dev, struct ethtool_channels *channels)
{
	struct lab_port *port = netdev_priv(dev);

	scoped_guard(spinlock_bh, &port->wire_lock)
		lab_clear_schedule(port);
	lab_port_reset(port);
	return netif_set_real_num_queues(dev, channels->combined_count, channels->combined_count);
}

static int lab_get_eee(struct net_device *dev, struct ethtool_keee *eee)
{
	struct lab_port *port = netdev_priv(dev);

	linkmode_set_bit(ETHTOOL_LINK_MODE_1000baseT_Full_BIT, eee->supported);
	linkmode_mod_bit(ETHTOOL_LINK_MODE_1000baseT_Full_BIT, eee->advertised, port->eee);
	eee->eee_enabled = eee->tx_lpi_enabled = port->eee;
	return lab_is_intel(port) ? 0 : -EOPNOTSUPP;
}

static int lab_set_eee(struct net_device *dev, struct ethtool_keee *eee)
{
	struct lab_port *port = netdev_priv(dev);

	if (!lab_is_intel(port))
		return -EOPNOTSUPP;
	if (port->eee != eee->eee_enabled)
		lab_port_reset(port);
	port->eee = eee->eee_enabled;
	return 0;
}

static void lab_get_pauseparam(struct net_device *dev, struct ethtool_pauseparam *pause)
{
	struct lab_port *port = netdev_priv(dev);

	pause->autoneg = port->pause.autoneg;
	pause->rx_pause = port->pause.rx_pause;
	pause->tx_pause = port->pause.tx_pause;
}

static int lab_set_pauseparam(struct net_device *dev, struct ethtool_pauseparam *pause)
{
	struct lab_port *port = netdev_priv(dev);

	port->pause = *pause;
	if (pause->autoneg)
		lab_port_reset(port);
	return 0;
}

static u32 rule_count(const struct lab_port *port)
{
	return port->model == LAB_I210 ? IGB_RULES : lab_is_igc(port) ? LAB_RULES : 0;
}

static int lab_get_rxnfc(struct net_device *dev, struct ethtool_rxnfc *request, u32 *locations)
{
	struct lab_port *port = netdev_priv(dev);
	u32 location, count = 0;

	request->data = rule_count(port);
	switch (request->cmd) {
	case ETHTOOL_GRXRINGS:
		request->data = dev->real_num_rx_queues;
		return 0;
	case ETHTOOL_GRXCLSRLCNT:
		request->rule_cnt = bitmap_weight(port->rules_in_use, LAB_RULES);
		return 0;
	case ETHTOOL_GRXCLSRULE:
		if (request->fs.location >= LAB_RULES || !test_bit(request->fs.location, port->rules_in_use))
			return -EINVAL;
		request->fs = port->rules[request->fs.location];
		return 0;
	case ETHTOOL_GRXCLSRLALL:
		for_each_set_bit(location, port->rules_in_use, LAB_RULES) {
			if (count == request->rule_cnt)
				return -EMSGSIZE;
			locations[count++] = location;
		}
		request->rule_cnt = count;
		return 0;
	}
	return -EOPNOTSUPP;
}

/* Of the drivers' keys, only the VLAN priority is modelled. */
static int lab_set_rxnfc(struct net_device *dev, struct ethtool_rxnfc *request)
{
	struct lab_port *port = netdev_priv(dev);
	const struct ethtool_rx_flow_spec *rule = &request->fs;

	if (rule->location >= rule_count(port))
		return -EINVAL;
	if (request->cmd == ETHTOOL_SRXCLSRLDEL)
		return test_and_clear_bit(rule->location, port->rules_in_use) ? 0 : -EINVAL;
	if (request->cmd != ETHTOOL_SRXCLSRLINS || rule->flow_type != (ETHER_FLOW | FLOW_EXT) ||
	    rule->m_ext.vlan_tci != htons(VLAN_PRIO_MASK) || rule->ring_cookie >= dev->real_num_rx_queues)
		return -EINVAL;
	port->rules[rule->location] = *rule;
	set_bit(rule->location, port->rules_in_use);
	return 0;
}

/* Frames that no rule takes go to the last queue, where a test can tell them from steered ones. */
u16 lab_receive_queue(const struct lab_port *port, const struct sk_buff *skb)
{
	const struct vlan_ethhdr *header = (const void *)skb->data;
	u32 location;

	if (header->h_vlan_proto == htons(ETH_P_8021Q)) {
		for_each_set_bit(location, port->rules_in_use, LAB_RULES) {
			const struct ethtool_rx_flow_spec *rule = &port->rules[location];

			if ((header->h_vlan_TCI & rule->m_ext.vlan_tci) == rule->h_ext.vlan_tci)
				return rule->ring_cookie;
		}
	}
	return port->dev->real_num_rx_queues - 1;
}

/* MAC Merge is configured and reported, but no frame is ever cut on the wire. */
static int lab_get_mm(struct net_device *dev, struct ethtool_mm_state *state)
{
	struct lab_port *port = netdev_priv(dev);

	state->pmac_enabled = port->merge.pmac_enabled;
	state->tx_enabled = state->tx_active = port->merge.tx_enabled;
	state->verify_enabled = port->merge.verify_enabled;
	state->verify_status = port->merge.verify_enabled ? ETHTOOL_MM_VERIFY_STATUS_SUCCEEDED :
							    ETHTOOL_MM_VERIFY_STATUS_DISABLED;
	state->verify_time = state->max_verify_time = 128;
	state->tx_min_frag_size = state->rx_min_frag_size = ETH_ZLEN;
	return port->model == LAB_OTHER ? 0 : -EOPNOTSUPP;
}

static int lab_set_mm(struct net_device *dev, struct ethtool_mm_cfg *config, struct netlink_ext_ack *extack)
{
	struct lab_port *port = netdev_priv(dev);

	port->merge = *config;
	return 0;
}

const struct ethtool_ops lab_ethtool_ops = {
	.get_link = ethtool_op_get_link,
	.get_link_ksettings = lab_get_link_ksettings,
	.set_link_ksettings = lab_set_link_ksettings,
	.nway_reset = lab_nway_reset,
	.get_ts_info = lab_get_ts_info,
	.get_drvinfo = lab_get_drvinfo,
	.get_regs_len = lab_get_regs_len,
	.get_regs = lab_get_regs,
	.get_sset_count = lab_get_sset_count,
	.get_strings = lab_get_strings,
	.get_ethtool_stats = lab_get_stats,
	.get_channels = lab_get_channels,
	.set_channels = lab_set_channels,
	.get_eee = lab_get_eee,
	.set_eee = lab_set_eee,
	.get_pauseparam = lab_get_pauseparam,
	.set_pauseparam = lab_set_pauseparam,
	.get_rxnfc = lab_get_rxnfc,
	.set_rxnfc = lab_set_rxnfc,
	.get_mm = lab_get_mm,
	.set_mm = lab_set_mm,
};
