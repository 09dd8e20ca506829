/* SPDX-License-Identifier: GPL-2.0 */
/* What the DPLL's model and its kernel interface share. */
#ifndef LABNIC_DPLL_H
#define LABNIC_DPLL_H

#include <linux/dpll.h>

#include "labnic.h"

#define TICKS_TO_LOCK 25
#define SOCKETS 2
#define MUXES 2

struct lab_pin {
	struct list_head list;
	struct dpll_pin *pin;
	struct dpll_pin_properties properties;
	bool enabled;
	u32 priority;
	bool has_signal;	/* of a socket */
	s64 signal_rate;
	struct lab_port *port;
	struct lab_pin *child;	/* that a multiplexer passes on */
};

struct lab_dpll {
	struct lab_clock *clock;
	u64 id;
	bool automatic;
	struct dpll_device *device;
	struct dpll_device *pulse_device;
	struct lab_pin sockets[SOCKETS];
	struct lab_pin muxes[MUXES];
	u32 pins_made;
	struct delayed_work tick;

	/* Under lab_dpll_lock, like the pins' members. */
	u32 ports;
	struct list_head inputs;
	struct lab_pin *active;	/* a socket or a port */
	u32 active_ticks;
	bool was_locked;
	u64 loops;
};

/* One for all DPLLs, since a loop runs through several. The kernel's own lock comes first. */
extern struct mutex lab_dpll_lock;

static inline bool is_locked(const struct lab_dpll *dpll)
{
	return dpll->active && dpll->active_ticks >= TICKS_TO_LOCK;
}

static inline struct lab_pin *origin_of(struct lab_pin *input)
{
	return input->properties.type == DPLL_PIN_TYPE_MUX ? input->child : input;
}

int lab_dpll_changed(struct lab_dpll *dpll);
void lab_dpll_tick(struct work_struct *work);

#endif
