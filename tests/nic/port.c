// SPDX-License-Identifier: GPL-2.0
/* A port as the kernel sees it: carrier, receive filters, timestamping and ethtool. */

#include <linux/etherdevice.h>
#include <linux/ethtool.h>
#include <linux/hash.h>
#include <net/rtnetlink.h>

#include "labnic.h"

static u32 group_hash(const u8 *address)
{
	return hash_64(ether_addr_to_u64(address), LAB_GROUP_HASH_BITS);
}

/* Like real hardware, a port drops the VLANs and groups that nobody asked it for. */
bool lab_port_accepts(struct lab_port *port, const struct sk_buff *skb)
{
	const struct vlan_ethhdr *header = (const void *)skb->data;
	const struct net_device *dev = port->dev;

	if (dev->flags & IFF_PROMISC)
		return true;
	if (header->h_vlan_proto == htons(ETH_P_8021Q) &&
	    !test_bit(ntohs(header->h_vlan_TCI) & VLAN_VID_MASK, port->vlans))
		return false;
	if (!is_multicast_ether_addr(header->h_dest))
		return ether_addr_equal(header->h_dest, dev->dev_addr);
	return is_broadcast_ether_addr(header->h_dest) || dev->flags & IFF_ALLMULTI ||
	       test_bit(group_hash(header->h_dest), port->groups);
}

static void lab_set_rx_mode(struct net_device *dev)
{
	struct lab_port *port = netdev_priv(dev);
	struct netdev_hw_addr *group;

	bitmap_zero(port->groups, 1 << LAB_GROUP_HASH_BITS);
	netdev_for_each_mc_addr(group, dev)
		set_bit(group_hash(group->addr), port->groups);
}

static int lab_add_vid(struct net_device *dev, __be16 protocol, u16 vid)
{
	struct lab_port *port = netdev_priv(dev);

	set_bit(vid, port->vlans);
	return 0;
}

static int lab_kill_vid(struct net_device *dev, __be16 protocol, u16 vid)
{
	struct lab_port *port = netdev_priv(dev);

	clear_bit(vid, port->vlans);
	return 0;
}

static int lab_open(struct net_device *dev)
{
	struct lab_port *port = netdev_priv(dev);
	struct lab_port *peer = rtnl_dereference(port->peer);

	netif_tx_start_all_queues(dev);
	if (peer && netif_running(peer->dev)) {
		netif_carrier_on(dev);
		netif_carrier_on(peer->dev);
	}
	return 0;
}

static void lose_link(struct lab_port *port)
{
	netif_carrier_off(port->dev);
	if (port->clock && port->clock->quirks.link_loss_ends_stamping)
		port->stamping_dead = true;
}

static int lab_stop(struct net_device *dev)
{
	struct lab_port *port = netdev_priv(dev);
	struct lab_port *peer = rtnl_dereference(port->peer);

	lose_link(port);
	if (peer)
		lose_link(peer);
	netif_tx_disable(dev);
	lab_wire_flush(port);
	return 0;
}

/* Unplugs the cable. The core waits out RCU readers before it frees the port. */
static void lab_uninit(struct net_device *dev)
{
	struct lab_port *port = netdev_priv(dev);
	struct lab_port *peer = rtnl_dereference(port->peer);

	if (peer)
		RCU_INIT_POINTER(peer->peer, NULL);
	RCU_INIT_POINTER(port->peer, NULL);
}

static int lab_ioctl(struct net_device *dev, struct ifreq *request, int command)
{
	struct lab_port *port = netdev_priv(dev);
	struct hwtstamp_config config;

	if (!port->clock || (command != SIOCSHWTSTAMP && command != SIOCGHWTSTAMP))
		return -EOPNOTSUPP;
	if (command == SIOCSHWTSTAMP) {
		if (copy_from_user(&config, request->ifr_data, sizeof(config)))
			return -EFAULT;
		if (config.tx_type != HWTSTAMP_TX_OFF && config.tx_type != HWTSTAMP_TX_ON)
			return -ERANGE;
		if (config.rx_filter != HWTSTAMP_FILTER_NONE)
			config.rx_filter = HWTSTAMP_FILTER_ALL;
		port->stamping = config;
		port->stamping_dead = false;
	}
	return copy_to_user(request->ifr_data, &port->stamping, sizeof(config)) ? -EFAULT : 0;
}

static const struct net_device_ops lab_netdev_ops = {
	.ndo_open = lab_open,
	.ndo_stop = lab_stop,
	.ndo_uninit = lab_uninit,
	.ndo_start_xmit = lab_wire_transmit,
	.ndo_set_rx_mode = lab_set_rx_mode,
	.ndo_set_mac_address = eth_mac_addr,
	.ndo_vlan_rx_add_vid = lab_add_vid,
	.ndo_vlan_rx_kill_vid = lab_kill_vid,
	.ndo_eth_ioctl = lab_ioctl,
};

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

static int lab_get_sset_count(struct net_device *dev, int set)
{
	return set == ETH_SS_STATS ? 1 : -EOPNOTSUPP;
}

static void lab_get_strings(struct net_device *dev, u32 set, u8 *names)
{
	ethtool_puts(&names, "tx_hwtstamp_skipped");
}

static void lab_get_stats(struct net_device *dev, struct ethtool_stats *stats, u64 *values)
{
	struct lab_port *port = netdev_priv(dev);

	values[0] = port->tx_stamps_skipped;
}

static const struct ethtool_ops lab_ethtool_ops = {
	.get_sset_count = lab_get_sset_count,
	.get_strings = lab_get_strings,
	.get_ethtool_stats = lab_get_stats,
	.get_link = ethtool_op_get_link,
	.get_link_ksettings = lab_get_link_ksettings,
	.get_ts_info = lab_get_ts_info,
};

static void lab_setup(struct net_device *dev)
{
	ether_setup(dev);
	dev->netdev_ops = &lab_netdev_ops;
	dev->ethtool_ops = &lab_ethtool_ops;
	dev->needs_free_netdev = true;
	dev->max_mtu = 9000;
	dev->features |= NETIF_F_HW_VLAN_CTAG_FILTER | NETIF_F_SG | NETIF_F_HW_CSUM;
	dev->priv_flags &= ~IFF_TX_SKB_SHARING;
	dev->priv_flags |= IFF_LIVE_ADDR_CHANGE;
	eth_hw_addr_random(dev);
}

static int lab_refuse_newlink(struct nlattr *tb[], struct nlattr *data[],
			      struct netlink_ext_ack *extack)
{
	NL_SET_ERR_MSG(extack, "Ports are made in pairs, through /proc/labnic");
	return -EOPNOTSUPP;
}

/* With these, a port is deleted together with its namespace. */
struct rtnl_link_ops lab_link_ops = {
	.kind = "labnic",
	.priv_size = sizeof(struct lab_port),
	.setup = lab_setup,
	.validate = lab_refuse_newlink,
};

struct lab_port *lab_port_create(const char *name, struct lab_clock *clock, u32 speed_mbps,
				 u32 cable_delay_ns)
{
	struct net_device *dev;
	struct lab_port *port;
	int error;

	dev = alloc_netdev_mqs(sizeof(*port), name, NET_NAME_USER, lab_setup, LAB_QUEUES, LAB_QUEUES);
	if (!dev)
		return ERR_PTR(-ENOMEM);
	dev->rtnl_link_ops = &lab_link_ops;
	port = netdev_priv(dev);
	port->dev = dev;
	port->clock = clock;
	port->speed_mbps = speed_mbps;
	port->cable_delay_ns = cable_delay_ns;
	lab_wire_init(port);
	netif_carrier_off(dev);
	error = register_netdevice(dev);
	if (error) {
		free_netdev(dev);
		return ERR_PTR(error);
	}
	return port;
}
