// SPDX-License-Identifier: GPL-2.0
/* A NIC clock: a wandering oscillator that software can step and steer. */

#include <linux/module.h>
#include <linux/slab.h>
#include <linux/timekeeping.h>

#include "labnic.h"

#define FRACTION_BITS 40
#define WANDER_PERIOD_NS (100 * NSEC_PER_MSEC)
#define WANDER_STEP_PPB 5
#define STAMP_RESOLUTION_NS 8
#define LEAST_JUMP_NS 50000
#define MAX_STEERING_PPB 62499999 /* as igb and igc */

s64 lab_rate_from_ppb(s64 ppb)
{
	return (ppb << 30) / (NSEC_PER_SEC >> 9) * 2;
}

s64 lab_ppb_from_rate(s64 rate)
{
	return ((__int128)rate * NSEC_PER_SEC + BIT_ULL(FRACTION_BITS - 1)) >> FRACTION_BITS;
}

/* Uniform in [-limit, limit]. */
static s64 uniform(struct rnd_state *random, u32 limit)
{
	return (s64)(prandom_u32_state(random) % (2 * limit + 1)) - limit;
}

static s64 value_at(const struct lab_clock *clock, s64 true_ns, s64 *fraction)
{
	s64 elapsed = true_ns - clock->anchor_true_ns;
	__int128 gained = (__int128)elapsed * (clock->oscillator_rate + clock->steering_rate) +
			  clock->anchor_fraction;

	*fraction = gained & (BIT_ULL(FRACTION_BITS) - 1);
	return clock->anchor_ns + elapsed + (s64)(gained >> FRACTION_BITS);
}

static void move_anchor(struct lab_clock *clock, s64 true_ns)
{
	clock->anchor_ns = value_at(clock, true_ns, &clock->anchor_fraction);
	clock->anchor_true_ns = true_ns;
}

/* The wander is worked in when somebody looks, so an idle clock costs no timer. */
static void wander_until(struct lab_clock *clock, s64 true_ns)
{
	while (clock->next_wander_true_ns <= true_ns) {
		move_anchor(clock, clock->next_wander_true_ns);
		if (!clock->pulled)
			clock->oscillator_rate +=
				uniform(&clock->wander_random, lab_rate_from_ppb(WANDER_STEP_PPB));
		clock->next_wander_true_ns += WANDER_PERIOD_NS;
	}
}

static void anchor_now(struct lab_clock *clock)
{
	s64 now = ktime_get_raw_ns();

	wander_until(clock, now);
	move_anchor(clock, now);
}

s64 lab_clock_read(struct lab_clock *clock, s64 true_ns)
{
	s64 fraction;

	guard(spinlock_bh)(&clock->lock);
	wander_until(clock, true_ns);
	return value_at(clock, true_ns, &fraction);
}

ktime_t lab_clock_stamp(struct lab_clock *clock, s64 true_ns)
{
	s64 value = lab_clock_read(clock, true_ns);
	s32 resolution = max(clock->quirks.stamp_resolution_ns, 1);

	guard(spinlock_bh)(&clock->lock);
	value += uniform(&clock->jitter_random, resolution);
	return value - value % resolution;
}

/* What the clock gains on true time in elapsed_ns, at its present rate. */
s64 lab_clock_gain(const struct lab_clock *clock, s64 elapsed_ns)
{
	return (__int128)elapsed_ns * (clock->oscillator_rate + clock->steering_rate) >> FRACTION_BITS;
}

void lab_clock_set(struct lab_clock *clock, s64 value_ns)
{
	guard(spinlock_bh)(&clock->lock);
	anchor_now(clock);
	clock->jumps += abs(value_ns - clock->anchor_ns) >= LEAST_JUMP_NS;
	clock->anchor_ns = value_ns;
}

void lab_clock_pull(struct lab_clock *clock, bool pulled, s64 rate_change)
{
	guard(spinlock_bh)(&clock->lock);
	anchor_now(clock);
	clock->pulled = pulled;
	clock->oscillator_rate += rate_change;
}

#define clock_of(ptp_info) container_of(ptp_info, struct lab_clock, info)

static int lab_adjfine(struct ptp_clock_info *info, long scaled_ppm)
{
	struct lab_clock *clock = clock_of(info);

	guard(spinlock_bh)(&clock->lock);
	anchor_now(clock);
	clock->steering_rate = ((s64)scaled_ppm << (FRACTION_BITS - 16)) / 1000000;
	return 0;
}

static int lab_adjtime(struct ptp_clock_info *info, s64 delta_ns)
{
	struct lab_clock *clock = clock_of(info);

	guard(spinlock_bh)(&clock->lock);
	clock->anchor_ns += delta_ns;
	clock->jumps += abs(delta_ns) >= LEAST_JUMP_NS;
	return 0;
}

static int lab_settime(struct ptp_clock_info *info, const struct timespec64 *time)
{
	lab_clock_set(clock_of(info), timespec64_to_ns(time));
	return 0;
}

static int lab_gettimex(struct ptp_clock_info *info, struct timespec64 *time,
			struct ptp_system_timestamp *system)
{
	s64 now;

	ptp_read_system_prets(system);
	now = ktime_get_raw_ns();
	ptp_read_system_postts(system);
	*time = ns_to_timespec64(lab_clock_read(clock_of(info), now));
	return 0;
}

static int lab_getcrosststamp(struct ptp_clock_info *info, struct system_device_crosststamp *cross)
{
	struct system_time_snapshot now;

	if (clock_of(info)->quirks.model == LAB_I210)
		return -EOPNOTSUPP;
	if (clock_of(info)->quirks.precise_reads_fail)
		return -ETIMEDOUT;
	ktime_get_snapshot(&now);
	cross->device = lab_clock_read(clock_of(info), now.raw);
	cross->sys_realtime = now.real;
	cross->sys_monoraw = now.raw;
	return 0;
}

/* The clock starts offset_ns from CLOCK_TAI and runs error_ppb fast. */
struct lab_clock *lab_clock_create(const char *name, s64 offset_ns, s32 error_ppb, u64 seed)
{
	struct lab_clock *clock = kzalloc(sizeof(*clock), GFP_KERNEL);
	struct ptp_clock *ptp;

	if (!clock)
		return ERR_PTR(-ENOMEM);
	strscpy(clock->name, name);
	spin_lock_init(&clock->lock);
	clock->quirks.stamp_resolution_ns = STAMP_RESOLUTION_NS;
	prandom_seed_state(&clock->wander_random, seed * GOLDEN_RATIO_64);
	prandom_seed_state(&clock->jitter_random, ~seed * GOLDEN_RATIO_32);
	clock->anchor_true_ns = ktime_get_raw_ns();
	clock->anchor_ns = ktime_get_clocktai_ns() + offset_ns;
	clock->oscillator_rate = lab_rate_from_ppb(error_ppb);
	clock->next_wander_true_ns = clock->anchor_true_ns + WANDER_PERIOD_NS;
	clock->info = (struct ptp_clock_info){
		.owner = THIS_MODULE,
		.name = "labnic",
		.max_adj = MAX_STEERING_PPB,
		.adjfine = lab_adjfine,
		.adjtime = lab_adjtime,
		.settime64 = lab_settime,
		.gettimex64 = lab_gettimex,
		.getcrosststamp = lab_getcrosststamp,
	};
	ptp = ptp_clock_register(&clock->info, NULL);
	if (IS_ERR(ptp)) {
		kfree(clock);
		return ERR_CAST(ptp);
	}
	clock->ptp = ptp;
	return clock;
}

void lab_clock_destroy(struct lab_clock *clock)
{
	if (clock->dpll)
		lab_dpll_destroy(clock->dpll);
	ptp_clock_unregister(clock->ptp);
	kfree(clock);
}
