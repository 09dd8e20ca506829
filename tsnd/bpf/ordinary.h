/* The traffic of tsn0 that is in no stream. */
#pragma once
#include "frame.h"

/* Copies of one frame come within this many 2^20 ns. */
#define FORGET_TICKS 256
#define REMEMBERED_FRAMES 4096

struct remembered {
	u64 frame, ticks;
};

/* The last entry counts the frames that are sent. */
ARRAY(ordinary, REMEMBERED_FRAMES + 1, struct remembered);

INLINE bool is_group(const u16 *address)
{
	return *(const u8 *)address & 1;
}

/* Every tsn0 has an address that starts with these bytes. */
INLINE bool is_tsn0(const u16 *address)
{
	return address[0] == be16(0x7673) && *(const u8 *)&address[1] == 0x6e;
}

INLINE bool is_own(const struct devices *own, const u16 *address)
{
	const u16 *words = (const u16 *)own->address;

	return address[0] == words[0] && address[1] == words[1] && address[2] == words[2];
}

/* ARP, or a neighbour solicitation or advertisement. */
INLINE bool finds_neighbors(struct __sk_buff *skb, const struct frame *frame)
{
	u8 ip[IPV6_BYTES + 1];

	return frame->header.type == TYPE_ARP ||
	       (frame->header.type == TYPE_IPV6 && !load_bytes(skb, HEADER_BYTES, ip, sizeof(ip)) && ip[6] == 58 &&
		(ip[IPV6_BYTES] == 135 || ip[IPV6_BYTES] == 136));
}

/* Only another tsn0 can eliminate copies. Those of address resolution do no harm, and streams depend on it. */
SEPARATE int send_ordinary(struct __sk_buff *skb, struct frame *frame, const struct devices *own)
{
	if (!frame || !own)
		return TC_DROP;
	bool by_all_ports = finds_neighbors(skb, frame);

	if (!by_all_ports && is_tsn0(frame->header.destination)) {
		u32 last = REMEMBERED_FRAMES;
		struct remembered *sent = lookup(&ordinary, &last);

		if (!sent || add_r_tag(skb, frame, (u16)__sync_fetch_and_add(&sent->frame, 1)))
			return TC_DROP;
		by_all_ports = 1;
	}
	/* A port without its link refuses the frame. */
	for (int index = 0; index < MOST_HOST_PORTS && own->ports[index]; index++)
		if (!send_copy(skb, own->ports[index], 0) && !by_all_ports)
			break;
	return TC_CONSUMED;
}

/* A sender numbers its frames for all peers in one sequence, so only what came lately can be compared. */
INLINE bool has_come_before(const struct frame *frame)
{
	u64 sender = (u32)frame->header.source[1] << 16 | frame->header.source[2];
	u32 index = (frame->tag + (u32)(sender * 0x9e3779b97f4a7c15 >> 32)) & (REMEMBERED_FRAMES - 1);
	struct remembered *entry = lookup(&ordinary, &index);
	u64 id = sender << 16 | (u16)frame->tag, ticks = monotonic_ns() >> 20;

	if (!entry)
		return 0;
	bool is_recent = ticks - __sync_lock_test_and_set(&entry->ticks, ticks) <= FORGET_TICKS;

	return __sync_lock_test_and_set(&entry->frame, id) == id && is_recent;
}

SEPARATE int receive_ordinary(struct __sk_buff *skb, struct frame *frame, const struct devices *own)
{
	if (!frame || !own)
		return TC_DROP;
	const u16 *destination = frame->header.destination;

	if (is_own(own, destination)) {
		if (frame->has_tag && (has_come_before(frame) || make_plain(skb, frame)))
			return TC_CONSUMED;
		return redirect(own->host, TO_INGRESS);
	}
	/* gPTP, LLDP and their like are the port's own. */
	if (!is_group(destination) || (destination[0] == be16(0x0180) && destination[1] == be16(0xc200)))
		return TC_CONTINUE;
	/* Two ports on one network hear each other. */
	if (is_own(own, frame->header.source))
		return TC_CONSUMED;
	/* Otherwise the port would answer ARP for tsn0 with its own address. */
	if (is_tsn0(frame->header.source) && destination[0] == 0xffff)
		return redirect(own->host, TO_INGRESS);
	send_copy(skb, own->host, TO_INGRESS);
	return TC_CONTINUE;
}
