/* The asynchronous shaper (802.1Qcr): gives a frame its eligibility time, until which fq holds it. */
#pragma once
#include "frame.h"

/* Tag, checksum, preamble and gap. */
#define FRAMING_BYTES 28
#define SHORTEST_FRAME 60

INLINE u64 later(u64 one, u64 other)
{
	return one > other ? one : other;
}

INLINE int regulate(struct __sk_buff *skb, const struct key *key)
{
	const struct regulator *regulator = lookup(&regulators, key);
	struct bucket *bucket = lookup(&buckets, key);

	if (!regulator || !bucket)
		return TC_PASS;
	struct key group_key = { regulator->group };
	struct group *group = lookup(&groups, &group_key);

	if (!group)
		return TC_PASS;
	/* Some NICs pad a frame before they tag it, which is not the talker's doing. */
	u32 bytes = skb->len > SHORTEST_FRAME ? skb->len + FRAMING_BYTES : SHORTEST_FRAME - 4 + FRAMING_BYTES;
	u64 cost = bytes * regulator->byte_time >> 16, now = monotonic_ns();

	lock(&group->lock);
	u64 eligible = later(later(now, group->eligible_ns), bucket->empty_ns ? bucket->empty_ns + cost : 0);
	bool is_in_time = eligible - now <= regulator->residence_ns;

	if (is_in_time) {
		group->eligible_ns = eligible;
		bucket->empty_ns = later(bucket->empty_ns + regulator->depth_ns, eligible) - regulator->depth_ns + cost;
	} else {
		bucket->dropped++;
	}
	unlock(&group->lock);
	if (!is_in_time)
		return TC_DROP;
	/* fq keeps each group in a queue of its own, so none waits for another. */
	set_hash(skb, regulator->group);
	skb->tstamp = eligible;
	return TC_PASS;
}
