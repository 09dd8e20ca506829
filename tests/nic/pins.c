// SPDX-License-Identifier: GPL-2.0
/*
 * A DPLL and its pins as the kernel sees them.
 *
 * A manual one follows the pin that it is told to, and like mlx5's calls it
 * connected only once it is locked. An automatic one is laid out like ice's: it
 * takes the selectable pin of the best priority that has a signal, the ports are
 * behind two multiplexers, and a second DPLL, for pulses, shares the pins.
 */

#include <linux/slab.h>

#include "dpll.h"

/* An equipment clock is within 4.6 ppm, where the lab's crystals are within 50. */
#define OSCILLATOR_DIVISOR 11

static int get_mode(const struct dpll_device *device, void *priv, enum dpll_mode *mode,
		    struct netlink_ext_ack *extack)
{
	*mode = ((struct lab_dpll *)priv)->automatic ? DPLL_MODE_AUTOMATIC : DPLL_MODE_MANUAL;
	return 0;
}

static int get_lock(const struct dpll_device *device, void *priv, enum dpll_lock_status *status,
		    enum dpll_lock_status_error *error, struct netlink_ext_ack *extack)
{
	struct lab_dpll *dpll = priv;

	guard(mutex)(&lab_dpll_lock);
	if (device != dpll->device || !dpll->was_locked)
		*status = DPLL_LOCK_STATUS_UNLOCKED;
	else
		*status = is_locked(dpll) ? DPLL_LOCK_STATUS_LOCKED_HO_ACQ : DPLL_LOCK_STATUS_HOLDOVER;
	return 0;
}

static int get_direction(const struct dpll_pin *pin, void *pin_priv, const struct dpll_device *device,
			 void *priv, enum dpll_pin_direction *direction, struct netlink_ext_ack *extack)
{
	*direction = DPLL_PIN_DIRECTION_INPUT;
	return 0;
}

static int get_state(const struct dpll_pin *pin, void *pin_priv, const struct dpll_device *device,
		     void *priv, enum dpll_pin_state *state, struct netlink_ext_ack *extack)
{
	struct lab_pin *input = pin_priv;
	struct lab_dpll *dpll = priv;

	guard(mutex)(&lab_dpll_lock);
	if (device != dpll->device || !input->enabled)
		*state = DPLL_PIN_STATE_DISCONNECTED;
	else if (is_locked(dpll) && origin_of(input) == dpll->active)
		*state = DPLL_PIN_STATE_CONNECTED;
	else
		*state = dpll->automatic ? DPLL_PIN_STATE_SELECTABLE : DPLL_PIN_STATE_DISCONNECTED;
	return 0;
}

static int set_state(const struct dpll_pin *pin, void *pin_priv, const struct dpll_device *device,
		     void *priv, const enum dpll_pin_state state, struct netlink_ext_ack *extack)
{
	struct lab_pin *input = pin_priv, *other;
	struct lab_dpll *dpll = priv;

	guard(mutex)(&lab_dpll_lock);
	if (device != dpll->device || dpll->clock->quirks.dpll_refuses)
		return -EBUSY;
	if (state == (dpll->automatic ? DPLL_PIN_STATE_CONNECTED : DPLL_PIN_STATE_SELECTABLE)) {
		NL_SET_ERR_MSG(extack, "That state does not go with the mode");
		return -EINVAL;
	}
	list_for_each_entry(other, &dpll->inputs, list) {
		if (state == DPLL_PIN_STATE_CONNECTED && other != input && other->enabled) {
			NL_SET_ERR_MSG(extack, "Another pin is connected");
			return -EBUSY;
		}
	}
	input->enabled = state != DPLL_PIN_STATE_DISCONNECTED;
	return lab_dpll_changed(dpll);
}

static int get_priority(const struct dpll_pin *pin, void *pin_priv, const struct dpll_device *device,
			void *priv, u32 *priority, struct netlink_ext_ack *extack)
{
	*priority = ((struct lab_pin *)pin_priv)->priority;
	return 0;
}

static int set_priority(const struct dpll_pin *pin, void *pin_priv, const struct dpll_device *device,
			void *priv, const u32 priority, struct netlink_ext_ack *extack)
{
	struct lab_dpll *dpll = priv;

	guard(mutex)(&lab_dpll_lock);
	if (device != dpll->device || priority > 14)
		return -EINVAL;
	((struct lab_pin *)pin_priv)->priority = priority;
	return lab_dpll_changed(dpll);
}

static int get_mux_state(const struct dpll_pin *pin, void *pin_priv, const struct dpll_pin *parent,
			 void *mux, enum dpll_pin_state *state, struct netlink_ext_ack *extack)
{
	guard(mutex)(&lab_dpll_lock);
	*state = ((struct lab_pin *)mux)->child == pin_priv ? DPLL_PIN_STATE_CONNECTED :
							      DPLL_PIN_STATE_DISCONNECTED;
	return 0;
}

static int set_mux_state(const struct dpll_pin *pin, void *pin_priv, const struct dpll_pin *parent,
			 void *parent_priv, const enum dpll_pin_state state, struct netlink_ext_ack *extack)
{
	struct lab_pin *child = pin_priv, *mux = parent_priv;

	guard(mutex)(&lab_dpll_lock);
	if (state == DPLL_PIN_STATE_CONNECTED && mux->child && mux->child != child) {
		NL_SET_ERR_MSG(extack, "The multiplexer is in use");
		return -EBUSY;
	}
	if (state == DPLL_PIN_STATE_CONNECTED)
		mux->child = child;
	else if (mux->child == child)
		mux->child = NULL;
	return lab_dpll_changed(child->port->clock->dpll);
}

static const struct dpll_device_ops device_ops = {
	.mode_get = get_mode,
	.lock_status_get = get_lock,
};

static const struct dpll_pin_ops input_ops = {
	.direction_get = get_direction,
	.state_on_dpll_get = get_state,
	.state_on_dpll_set = set_state,
	.prio_get = get_priority,
	.prio_set = set_priority,
};

static const struct dpll_pin_ops mux_child_ops = {
	.direction_get = get_direction,
	.state_on_pin_get = get_mux_state,
	.state_on_pin_set = set_mux_state,
};

static bool is_behind_muxes(const struct lab_dpll *dpll, const struct lab_pin *pin)
{
	return dpll->automatic && pin->port;
}

/* Only a lack of memory fails here. That warns, and a warning fails the guest. */
static void add_pin(struct lab_dpll *dpll, struct lab_pin *pin, enum dpll_pin_type type, const char *label)
{
	int mux;

	pin->properties.type = type;
	pin->properties.board_label = label;
	pin->properties.capabilities = DPLL_PIN_CAPABILITIES_STATE_CAN_CHANGE;
	if (dpll->automatic && !pin->port) {
		pin->properties.capabilities |= DPLL_PIN_CAPABILITIES_PRIORITY_CAN_CHANGE;
		/* As it comes, it prefers the pins that were made last. */
		pin->priority = SOCKETS + MUXES - dpll->pins_made;
		pin->enabled = true;
	}
	INIT_LIST_HEAD(&pin->list);
	pin->pin = dpll_pin_get(dpll->id, dpll->pins_made++, THIS_MODULE, &pin->properties);
	if (WARN_ON(IS_ERR(pin->pin)))
		return;
	if (is_behind_muxes(dpll, pin)) {
		for (mux = 0; mux < MUXES; mux++)
			WARN_ON(dpll_pin_on_pin_register(dpll->muxes[mux].pin, pin->pin, &mux_child_ops, pin));
		return;
	}
	if (dpll->pulse_device)
		WARN_ON(dpll_pin_register(dpll->pulse_device, pin->pin, &input_ops, pin));
	WARN_ON(dpll_pin_register(dpll->device, pin->pin, &input_ops, pin));
	guard(mutex)(&lab_dpll_lock);
	list_add_tail(&pin->list, &dpll->inputs);
}

static void remove_pin(struct lab_dpll *dpll, struct lab_pin *pin)
{
	int mux;

	if (is_behind_muxes(dpll, pin)) {
		for (mux = 0; mux < MUXES; mux++)
			dpll_pin_on_pin_unregister(dpll->muxes[mux].pin, pin->pin, &mux_child_ops, pin);
	} else {
		dpll_pin_unregister(dpll->device, pin->pin, &input_ops, pin);
		if (dpll->pulse_device)
			dpll_pin_unregister(dpll->pulse_device, pin->pin, &input_ops, pin);
	}
	dpll_pin_put(pin->pin);
	guard(mutex)(&lab_dpll_lock);
	list_del(&pin->list);
	for (mux = 0; mux < MUXES; mux++)
		if (dpll->muxes[mux].child == pin)
			dpll->muxes[mux].child = NULL;
	dpll->ports -= !!pin->port;
	lab_dpll_changed(dpll);
}

static struct dpll_device *add_device(struct lab_dpll *dpll, enum dpll_type type)
{
	struct dpll_device *device = dpll_device_get(dpll->id, type, THIS_MODULE);

	WARN_ON(IS_ERR(device) || dpll_device_register(device, type, &device_ops, dpll));
	return device;
}

static void remove_device(struct lab_dpll *dpll, struct dpll_device *device)
{
	dpll_device_unregister(device, &device_ops, dpll);
	dpll_device_put(device);
}

int lab_dpll_create(struct lab_clock *clock, bool automatic)
{
	static u64 last_id = 0x021ab0fffe000000;
	struct lab_dpll *dpll = kzalloc(sizeof(*dpll), GFP_KERNEL);

	if (!dpll)
		return -ENOMEM;
	dpll->clock = clock;
	dpll->id = ++last_id;
	dpll->automatic = automatic;
	INIT_LIST_HEAD(&dpll->inputs);
	INIT_DELAYED_WORK(&dpll->tick, lab_dpll_tick);
	if (automatic)
		dpll->pulse_device = add_device(dpll, DPLL_TYPE_PPS);
	dpll->device = add_device(dpll, DPLL_TYPE_EEC);
	add_pin(dpll, &dpll->sockets[0], DPLL_PIN_TYPE_EXT, "SMA1");
	add_pin(dpll, &dpll->sockets[1], DPLL_PIN_TYPE_EXT, "SMA2");
	if (automatic) {
		add_pin(dpll, &dpll->muxes[0], DPLL_PIN_TYPE_MUX, "RCLKA");
		add_pin(dpll, &dpll->muxes[1], DPLL_PIN_TYPE_MUX, "RCLKB");
	}
	lab_clock_pull(clock, false, clock->oscillator_rate / OSCILLATOR_DIVISOR - clock->oscillator_rate);
	clock->dpll = dpll;
	return 0;
}

void lab_dpll_destroy(struct lab_dpll *dpll)
{
	struct lab_pin *pin, *next;

	cancel_delayed_work_sync(&dpll->tick);
	list_for_each_entry_safe(pin, next, &dpll->inputs, list)
		remove_pin(dpll, pin);
	remove_device(dpll, dpll->device);
	if (dpll->pulse_device)
		remove_device(dpll, dpll->pulse_device);
	kfree(dpll);
}

/* The caller has the RTNL lock, which dpll_netdev_pin_set() would take again. */
void lab_dpll_add_port(struct lab_port *port)
{
	struct lab_dpll *dpll = port->clock->dpll;

	port->pin = kzalloc(sizeof(*port->pin), GFP_KERNEL);
	if (WARN_ON(!port->pin))
		return;
	port->pin->port = port;
	add_pin(dpll, port->pin, DPLL_PIN_TYPE_SYNCE_ETH_PORT, NULL);
	rcu_assign_pointer(port->dev->dpll_pin, port->pin->pin);
	guard(mutex)(&lab_dpll_lock);
	dpll->ports++;
	schedule_delayed_work(&dpll->tick, 0);
}

void lab_dpll_remove_port(struct lab_port *port)
{
	RCU_INIT_POINTER(port->dev->dpll_pin, NULL);
	remove_pin(port->clock->dpll, port->pin);
	kfree(port->pin);
}
