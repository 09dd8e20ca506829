/* Sequence generation and recovery (802.1CB), with seamless reset. docs/redundancy.md has the rules. */
#pragma once
#include "frame.h"

#define INIT_START 0x8000

INLINE u32 generate(const struct member *member, struct member_state *state)
{
	u64 count = __sync_fetch_and_add(&state->generated, 1);
	u32 tag = (u16)(member->options & USES_INIT_SPACE ? count + INIT_START : count);

	if (member->options & USES_INIT_FLAG && count < 0x10000 - INIT_START)
		tag |= INIT_FLAG;
	/* If all of these are lost, the far end has timed out. */
	if (member->options & USES_RESET_FLAG && count < member->history)
		tag |= RESET_FLAG;
	return tag;
}

/* Individual recovery. A transmitter that is stuck on one frame stays shut out, however long it goes on. */
INLINE bool is_repeat(const struct member *member, struct member_state *state, u32 tag, u64 now)
{
	bool is_same = state->tag == tag && state->heard_ns && now - state->heard_ns <= member->timeout_ns;

	state->tag = tag;
	state->heard_ns = now;
	if (is_same)
		state->repeats++;
	return is_same;
}

/* What recovery sees of a frame. */
struct arrival {
	u32 sequence, is_init, is_flagged;
	u32 stamp, skew_ticks;
	int history;
};

INLINE int distance(const struct generation *generation, const struct arrival *frame)
{
	return (s16)(frame->sequence - generation->latest);
}

INLINE struct slot *slot_of(struct generation *generation, u32 number)
{
	return &generation->seen[number & (MOST_HISTORY - 1)];
}

/* Whether it is within the history's reach. The initial space runs on into the cyclic one at 0. */
INLINE bool fits(const struct generation *generation, const struct arrival *frame)
{
	int delta = distance(generation, frame);
	bool crosses_zero = ((generation->latest + delta) ^ generation->latest) >> 16;

	return delta > -frame->history && delta < frame->history &&
	       (frame->is_init == generation->is_init || crosses_zero);
}

enum acquaintance { UNSEEN, COPY, NAMESAKE };

/* A copy has the same flags as the frame that was passed, and follows it within the skew. */
INLINE enum acquaintance recall(struct generation *generation, const struct arrival *frame)
{
	u32 number = generation->latest + distance(generation, frame);
	struct slot *slot = slot_of(generation, number);

	if (slot->number != number)
		return UNSEEN;
	return !((frame->stamp ^ slot->stamp) & 1) && frame->stamp - slot->stamp <= frame->skew_ticks ? COPY : NAMESAKE;
}

/* For a frame that fits both. */
INLINE bool is_older(struct generation *previous, const struct generation *current, const struct arrival *frame)
{
	enum acquaintance acquaintance = recall(previous, frame);

	if (acquaintance != UNSEEN)
		return acquaintance == COPY;
	return __builtin_abs(distance(previous, frame)) < __builtin_abs(distance(current, frame));
}

INLINE void take_any(struct generation *generation, const struct arrival *frame)
{
	u32 number = ((generation->latest + 0x20000) & ~0xffff) | frame->sequence;

	generation->first = generation->latest = number;
	generation->is_init = frame->is_init;
	*slot_of(generation, number) = (struct slot){ number, frame->stamp };
}

INLINE bool by_vector(struct recovery *recovery, struct generation *generation, const struct arrival *frame)
{
	int delta = distance(generation, frame);
	u32 number = generation->latest + delta;
	struct slot *slot = slot_of(generation, number);

	if (delta <= 0 && slot->number == number) {
		recovery->discarded++;
		return 0;
	}
	*slot = (struct slot){ number, frame->stamp };
	if (delta > 0) {
		recovery->missing += delta - 1;
		generation->latest = number;
		generation->is_init = frame->is_init;
	} else if ((int)(number - generation->first) > 0) {
		recovery->missing--;
	}
	if (delta != 1)
		recovery->out_of_order++;
	return 1;
}

INLINE bool by_match(struct recovery *recovery, struct generation *generation, const struct arrival *frame)
{
	int delta = distance(generation, frame);

	if (!delta && frame->is_init == generation->is_init && !(frame->is_flagged && recall(generation, frame) == NAMESAKE)) {
		recovery->discarded++;
		return 0;
	}
	if (delta != 1)
		recovery->out_of_order++;
	take_any(generation, frame);
	return 1;
}

INLINE bool decide(struct recovery *recovery, const struct member *member, struct member_state *state,
		   const struct arrival *frame, u64 now)
{
	struct generation *current = &recovery->generations[0], *previous = &recovery->generations[1];

	if (recovery->current) {
		previous = current;
		current = &recovery->generations[1];
	}
	if (!recovery->passed || (s64)(now - recovery->passed_ns) > (s64)member->timeout_ns) {
		if (recovery->passed)
			recovery->resets++;
		take_any(current, frame);
		return 1;
	}
	if (member->options & RECOVERS_BY_MATCH)
		return by_match(recovery, current, frame);

	bool is_near = fits(current, frame);

	/* After a restart, the slower paths still bring frames from before it. One that has caught up does not. */
	if (recovery->restarted_ns && (s64)(now - recovery->restarted_ns) >> TICK_SHIFT <= (s64)frame->skew_ticks &&
	    fits(previous, frame) &&
	    (!is_near || (state->current_ns < recovery->restarted_ns && is_older(previous, current, frame))))
		return by_vector(recovery, previous, frame);
	state->current_ns = now;
	if (is_near ? frame->is_flagged && recall(current, frame) == NAMESAKE :
		      frame->is_flagged || frame->is_init > current->is_init) {
		recovery->current = !recovery->current;
		recovery->restarted_ns = now;
		recovery->resets++;
		take_any(previous, frame);
		return 1;
	}
	if (is_near)
		return by_vector(recovery, current, frame);
	recovery->rogue++;
	return 0;
}

/* Whether the frame passes the stream's recovery of this number. */
SEPARATE int recover(const struct member *member, struct member_state *state, const struct frame *frame, u32 number)
{
	if (!member || !state || !frame)
		return 0;
	struct key key = { number };
	u64 now = frame->arrival_ns;

	__builtin_memcpy(key.address, member->address, 8);
	struct recovery *recovery = lookup(&recoveries, &key);

	if (!recovery)
		return 0;
	if (!frame->has_tag) {
		__sync_fetch_and_add(&recovery->tagless, 1);
		return 0;
	}
	bool has_reset_flag = member->options & USES_RESET_FLAG && frame->tag & RESET_FLAG;
	struct arrival arrival = {
		.sequence = (u16)frame->tag,
		.is_init = member->options & USES_INIT_FLAG && frame->tag & INIT_FLAG,
		.stamp = (now >> TICK_SHIFT & ~1) | has_reset_flag,
		.skew_ticks = member->skew_ticks,
		.history = member->history,
	};

	/* The start of the initial space says as much as the flag, which a peer may hold only briefly. */
	arrival.is_flagged = has_reset_flag || (arrival.is_init && arrival.sequence - INIT_START < member->history);
	lock(&recovery->lock);
	bool passes = decide(recovery, member, state, &arrival, now);

	if (passes) {
		recovery->passed++;
		recovery->passed_ns = now;
	}
	unlock(&recovery->lock);
	return passes;
}
