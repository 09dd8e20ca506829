/*
 * Changes a frame between its three forms: plain, with an R-TAG, and in SRv6.
 *
 * In the first two the kernel holds the VLAN tag beside the frame. Each function returns 0 on success.
 */
#pragma once
#include "tables.h"

#define TYPE_IPV4 be16(0x0800)
#define TYPE_ARP be16(0x0806)
#define TYPE_VLAN be16(0x8100)
#define TYPE_IPV6 be16(0x86dd)
#define TYPE_R_TAG be16(0xf1c1)

#define HEADER_BYTES 14
#define R_TAG_BYTES 6
#define IPV6_BYTES 40
#define NEXT_IS_ROUTING 43
#define NEXT_IS_ETHERNET 143

/* The R-TAG's reserved field and sequence number as one word. A DetNet SID ends in the same bits. */
#define RESET_FLAG 0x04000000
#define INIT_FLAG 0x02000000
#define COPY_BITS 0x00ff0000
#define FLOW_ID_BITS 0xf0000000

struct ethernet {
	u16 destination[3], source[3];
	u16 type;
};

struct frame {
	/* Its type is that of the payload. */
	struct ethernet header;
	u16 tci;
	u32 tag;
	u16 tunnel_bytes;
	u8 form;
	bool has_tag;
	/* The last recovery that has judged it, and its verdict. */
	u8 recovery;
	bool is_eliminated;
	u64 arrival_ns;
	/* As in struct devices. */
	u32 host, side;
};

/* The header of a frame inside a tunnel. */
struct inner {
	struct ethernet header;
	u16 tci, type;
};

/*
 * Sets the EtherType, and with it the kernel's idea of the protocol. No helper does that, but taking a
 * VLAN tag out of the frame reads the type behind it.
 */
SEPARATE int set_type(struct __sk_buff *skb, u32 type)
{
	bool is_untagged = !skb->vlan_present;
	u16 bytes = type;

	return (is_untagged && push_vlan(skb, TYPE_VLAN, 0)) || push_vlan(skb, TYPE_VLAN, 0) ||
	       store_bytes(skb, HEADER_BYTES + 2, &bytes, sizeof(bytes), 0) || pop_vlan(skb) ||
	       (is_untagged && pop_vlan(skb));
}

/*
 * Adds or removes bytes after the Ethernet header, which the kernel does only for IP. It goes on taking a
 * frame with an R-TAG for IP, which saves time and does no harm: the frame's mark picks its queue.
 */
INLINE int resize(struct __sk_buff *skb, int bytes, u16 type)
{
	bool was_ip = skb->protocol == TYPE_IPV4;

	if ((!was_ip && set_type(skb, TYPE_IPV4)) || adjust_room(skb, bytes, AFTER_MAC_HEADER, 0))
		return 1;
	if (type != TYPE_IPV4 && type != TYPE_R_TAG)
		return set_type(skb, type);
	return (was_ip || type == TYPE_R_TAG) && store_bytes(skb, HEADER_BYTES - 2, &type, sizeof(type), 0);
}

INLINE int set_tci(struct __sk_buff *skb, u16 tci)
{
	if ((skb->vlan_present ? skb->vlan_tci : 0) == tci)
		return 0;
	return pop_vlan(skb) || (tci && push_vlan(skb, TYPE_VLAN, tci));
}

INLINE int write_r_tag(struct __sk_buff *skb, const struct frame *frame, u32 tag)
{
	u16 fields[] = { be16(tag >> 16), be16(tag), frame->header.type };

	return store_bytes(skb, HEADER_BYTES, fields, sizeof(fields), 0);
}

/* Leaves the frame as it is if it has none. */
INLINE void read_r_tag(struct __sk_buff *skb, struct frame *frame)
{
	u16 fields[3];

	if (frame->header.type != TYPE_R_TAG || load_bytes(skb, HEADER_BYTES, fields, sizeof(fields)))
		return;
	frame->tag = (u32)be16(fields[0]) << 16 | be16(fields[1]);
	frame->header.type = fields[2];
	frame->form = TAGGED;
	frame->has_tag = 1;
}

INLINE int add_r_tag(struct __sk_buff *skb, struct frame *frame, u32 tag)
{
	/* The far end cannot shrink a frame to less than an IP header. */
	const u32 least = HEADER_BYTES + 20;

	frame->form = TAGGED;
	return (skb->len < least && set_length(skb, least, 0)) || resize(skb, R_TAG_BYTES, TYPE_R_TAG) ||
	       write_r_tag(skb, frame, tag);
}

SEPARATE int make_plain(struct __sk_buff *skb, struct frame *frame)
{
	if (!frame)
		return 1;
	u8 form = frame->form;

	frame->form = PLAIN;
	if (form == TAGGED)
		return resize(skb, -R_TAG_BYTES, frame->header.type);
	if (form == TUNNELLED)
		return push_vlan(skb, TYPE_VLAN, frame->tci) ||
		       resize(skb, -(int)(frame->tunnel_bytes + sizeof(struct inner)), frame->header.type) ||
		       store_bytes(skb, 0, &frame->header, 12, 0);
	return 0;
}

/* The outer Ethernet header only carries `port` to the place where the kernel routes the packet. */
INLINE int encapsulate(struct __sk_buff *skb, struct frame *frame, const struct tunnel *tunnel, u32 port)
{
	struct inner inner = { frame->header, be16(frame->tci), frame->header.type };
	u32 length = tunnel->length, last_word = HEADER_BYTES + tunnel->sid_offset + 12, word;
	u16 payload = be16(skb->len + 4 + length - IPV6_BYTES);
	u32 outer[] = { 0, port };

	inner.header.type = TYPE_VLAN;
	frame->form = TUNNELLED;
	frame->tunnel_bytes = length;
	if (resize(skb, length + sizeof(inner), TYPE_IPV6) || pop_vlan(skb))
		return 1;
	/* Keeps the compiler from checking a copy of the length, which the verifier would not follow. */
	asm volatile("" : "+r"(length));
	if (length < IPV6_BYTES || length > MOST_TUNNEL_BYTES ||
	    store_bytes(skb, HEADER_BYTES, tunnel->headers, length, 0) ||
	    load_bytes(skb, last_word, &word, sizeof(word)))
		return 1;
	word |= be32(frame->tag & ~(FLOW_ID_BITS | COPY_BITS));
	return store_bytes(skb, last_word, &word, sizeof(word), 0) || store_bytes(skb, 0, outer, sizeof(outer), 0) ||
	       store_bytes(skb, HEADER_BYTES + 4, &payload, sizeof(payload), 0) ||
	       store_bytes(skb, HEADER_BYTES + length, &inner, sizeof(inner), 0);
}

/* Reads a tagged frame in an IPv6 packet that has reached its last segment. `key` gets its SID. */
SEPARATE int read_tunnel(struct __sk_buff *skb, struct frame *frame, struct key *key)
{
	struct {
		u8 start[6], next, hop_limit;
		u32 source[4], destination[4];
		u8 after_routing, routing_words, routing_type, segments_left;
	} ip;
	u32 length = IPV6_BYTES;
	struct inner inner;

	if (!frame || !key || load_bytes(skb, HEADER_BYTES, &ip, sizeof(ip)))
		return 1;
	if (ip.next == NEXT_IS_ROUTING && ip.after_routing == NEXT_IS_ETHERNET && !ip.segments_left)
		length += 8 + 8 * ip.routing_words;
	else if (ip.next != NEXT_IS_ETHERNET)
		return 1;
	if (load_bytes(skb, HEADER_BYTES + length, &inner, sizeof(inner)) || inner.header.type != TYPE_VLAN)
		return 1;
	inner.header.type = inner.type;
	*frame = (struct frame){ inner.header, be16(inner.tci), be32(ip.destination[3]) & ~FLOW_ID_BITS, length, TUNNELLED, 1 };
	__builtin_memcpy(key->sid, ip.destination, sizeof(key->sid));
	key->sid[3] &= be32(FLOW_ID_BITS);
	return 0;
}
