// SPDX-License-Identifier: GPL-2.0
/* A port as the kernel sees it: carrier, resets, receive filters and timestamping. */

#include <linux/etherdevice.h>
#include <linux/hash.h>
#include <net/rtnetlink.h>

#include "labnic.h"

/* Real copper takes seconds, which would only make the tests longer. */
#define TRAINING_MS 200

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

static void lose_link(struct lab_port *port)
{
	netif_carrier_off(port->dev);
	lab_wire_flush(port);
	if (port->clock && port->clock->quirks.link_loss_ends_stamping)
		port->stamping_dead = true;
}

static bool is_ready(const struct lab_port *port)
{
	return port && netif_running(port->dev) && !port->training;
}

static void update_carrier(struct lab_port *port)
{
	struct lab_port *ends[] = { port, rtnl_dereference(port->peer) };
	bool up = is_ready(ends[0]) && is_ready(ends[1]);
	int end;

	for (end = 0; end < 2 && ends[end]; end++) {
		if (up) {
			netif_tx_wake_all_queues(ends[end]->dev);
			netif_carrier_on(ends[end]->dev);
		} else {
			lose_link(ends[end]);
		}
	}
}

/* As in the drivers, this happens a moment after the request that called for it has been answered. */
void lab_port_reset(struct lab_port *port)
{
	port->reset_wanted = true;
	mod_delayed_work(system_wq, &port->reset_work, 1);
}

static void run_reset(struct work_struct *work)
{
	struct lab_port *port = container_of(work, struct lab_port, reset_work.work);

	/* Whoever has the lock may be waiting for this work to end. */
	if (!rtnl_trylock()) {
		schedule_delayed_work(&port->reset_work, 1);
		return;
	}
	port->training = port->reset_wanted;
	port->reset_wanted = false;
	update_carrier(port);
	if (port->training) {
		port->resets++;
		if (port->model == LAB_I210)
			lab_clock_set(port->clock, ktime_get_real_ns());
		/* A reset programs the schedule again, from the clock as it is then. */
		port->jumps_at_start = port->clock ? port->clock->jumps : 0;
		schedule_delayed_work(&port->reset_work, msecs_to_jiffies(TRAINING_MS));
	}
	rtnl_unlock();
}

static int lab_open(struct net_device *dev)
{
	netif_tx_start_all_queues(dev);
	update_carrier(netdev_priv(dev));
	return 0;
}

static int lab_stop(struct net_device *dev)
{
	netif_tx_disable(dev);
	update_carrier(netdev_priv(dev));
	return 0;
}

static int lab_set_features(struct net_device *dev, netdev_features_t features)
{
	struct lab_port *port = netdev_priv(dev);

	if ((dev->features ^ features) & NETIF_F_NTUPLE) {
		bitmap_zero(port->rules_in_use, LAB_RULES);
		lab_port_reset(port);
	}
	return 0;
}

/* Unplugs the cable. The core waits out RCU readers before it frees the port. */
static void lab_uninit(struct net_device *dev)
{
	struct lab_port *port = netdev_priv(dev);
	struct lab_port *peer = rtnl_dereference(port->peer);

	disable_delayed_work_sync(&port->reset_work);
	if (port->pin)
		lab_dpll_remove_port(port);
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
	.ndo_set_features = lab_set_features,
	.ndo_setup_tc = lab_setup_tc,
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
	port->model = clock ? clock->quirks.model : LAB_PLAIN;
	INIT_DELAYED_WORK(&port->reset_work, run_reset);
	lab_wire_init(port);
	lab_clear_schedule(port);
	if (lab_is_intel(port)) {
		/* As after the drivers' probe: a queue for each processor, pause frames, and EEE on igb. */
		netif_set_real_num_queues(dev, min(num_online_cpus(), LAB_QUEUES),
					  min(num_online_cpus(), LAB_QUEUES));
		dev->hw_features |= NETIF_F_NTUPLE;
		port->pause = (struct ethtool_pauseparam){ .autoneg = 1, .rx_pause = 1, .tx_pause = 1 };
		port->eee = port->model == LAB_I210;
	}
	netif_carrier_off(dev);
	error = register_netdevice(dev);
	if (error) {
		free_netdev(dev);
		return ERR_PTR(error);
	}
	if (clock && clock->dpll)
		lab_dpll_add_port(port);
	return port;
}
