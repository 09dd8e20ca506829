/*
 * What Linux lacks of TSN, as one tc program. It runs where frames come in by a port, and where they
 * leave by tsn0 and by the side device. Every copy that it sends still passes the port's qdiscs.
 */
#include "ordinary.h"
#include "regulator.h"
#include "sequence.h"

char program_license[] __attribute__((section("license"), used)) = "MIT OR Apache-2.0";

INLINE struct key key_of(u32 port, const u16 *address, u16 vlan, u32 copy)
{
	struct key key = { port };

	__builtin_memcpy(key.address, address, sizeof(key.address));
	key.vlan = vlan & 0xfff;
	key.copy = copy;
	return key;
}

/* Gives the frame the form that the output wants, and sends it or a copy. */
INLINE int emit(struct __sk_buff *skb, struct frame *frame, const struct output *output, bool is_last)
{
	u32 link = output->port, mark = QUEUE_MARK, queue = output->queue;
	u32 tag = (frame->tag & ~COPY_BITS) | (u32)output->copy << 16;
	bool is_tagged = output->form == TAGGED && frame->has_tag;

	if (is_tagged && frame->form == TAGGED) {
		if (tag != frame->tag && write_r_tag(skb, frame, tag))
			return TC_DROP;
	} else if ((frame->form != PLAIN && make_plain(skb, frame)) || (is_tagged && add_r_tag(skb, frame, tag))) {
		return TC_DROP;
	}
	frame->tag = tag;
	if (link == frame->host) {
		if (store_bytes(skb, 0, output->destination, sizeof(output->destination), 0) || set_tci(skb, output->tci))
			return TC_DROP;
		return redirect(link, TO_INGRESS);
	}
	if (set_tci(skb, frame->tci = output->tci))
		return TC_DROP;
	if (output->form == TUNNELLED) {
		struct key key = key_of(link, frame->header.destination, frame->tci, output->copy);
		const struct tunnel *tunnel = lookup(&tunnels, &key);

		if (!tunnel || encapsulate(skb, frame, tunnel, link))
			return TC_DROP;
		link = frame->side;
		mark = TUNNEL_MARK;
	}
	/* What comes in one cycle leaves in the next. The first of the two queues sends in the even ones. */
	if (output->cycle_ns)
		queue += (tai_ns() / output->cycle_ns + 1) % 2;
	skb->mark = mark + queue;
	if (is_last)
		return redirect(link, 0);
	send_copy(skb, link, 0);
	return TC_CONSUMED;
}

SEPARATE int serve_output(struct __sk_buff *skb, struct frame *frame, const struct member *member, struct member_state *state, u64 index)
{
	if (!frame || !member || !state || index >= MOST_OUTPUTS)
		return TC_DROP;
	const struct output *output = &member->outputs[index];

	if (output->recovery != frame->recovery) {
		frame->recovery = output->recovery;
		frame->is_eliminated = !recover(member, state, frame, output->recovery);
	}
	return frame->is_eliminated ? TC_CONSUMED : emit(skb, frame, output, index + 1 == member->output_count);
}

SEPARATE int forward(struct __sk_buff *skb, struct frame *frame, const struct member *member, struct member_state *state)
{
	int verdict = TC_CONSUMED;

	if (!frame || !member || !state)
		return TC_DROP;
	__sync_fetch_and_add(&state->frames, 1);
	if (!(member->options & SEQUENCED)) {
		/* An R-TAG in such a frame is the application's. */
		if (frame->form == TAGGED) {
			frame->form = PLAIN;
			frame->header.type = TYPE_R_TAG;
		}
		frame->has_tag = 0;
	}
	if (!frame->has_tag && member->options & GENERATES) {
		frame->tag = generate(member, state);
		frame->has_tag = 1;
	} else if (frame->has_tag) {
		frame->arrival_ns = monotonic_ns();
		if (member->options & RECOVERS_INDIVIDUALLY && is_repeat(member, state, frame->tag, frame->arrival_ns))
			return TC_CONSUMED;
	}
	for (u64 index = 0; index < MOST_OUTPUTS && index < member->output_count && verdict != TC_DROP; index++)
		verdict = serve_output(skb, frame, member, state, index);
	return verdict;
}

INLINE int at_side_device(struct __sk_buff *skb, const struct frame *frame)
{
	struct key key = key_of(skb->ingress_ifindex, frame->header.destination, frame->tci, 0);
	u32 port;

	if ((skb->mark & ~0xff) != TUNNEL_MARK)
		return regulate(skb, &key);
	/* The kernel finds a next hop only for a frame itself, and not for a copy. */
	skb->mark += QUEUE_MARK - TUNNEL_MARK;
	return load_bytes(skb, 4, &port, sizeof(port)) ? TC_DROP : redirect_to_next_hop(port, 0, 0, 0);
}

__attribute__((section("classifier"), used)) int tsnd(struct __sk_buff *skb)
{
	u32 link = skb->ifindex, first = 0;
	const struct devices *own = lookup(&devices, &first);
	const struct member *member = 0;
	struct frame frame = { .tci = skb->vlan_tci };
	struct key key = { link };

	if (!own || load_bytes(skb, 0, &frame.header, sizeof(frame.header)))
		return TC_CONTINUE;
	if (link == own->side)
		return at_side_device(skb, &frame);
	/* tsn0 cuts it into frames, and its other end sends those back here. */
	if (link == own->host && skb->gso_segs > 1)
		return TC_PASS;
	read_r_tag(skb, &frame);
	if (skb->vlan_present) {
		key = key_of(link, frame.header.destination, frame.tci, (frame.tag & COPY_BITS) >> 16);
		member = lookup(&members, &key);
		/* Another maker's bridge may use those bits for something else. */
		if (!member && key.copy) {
			key.copy = 0;
			member = lookup(&members, &key);
		}
	} else if (!own->host && frame.header.type == TYPE_IPV6 && !frame.has_tag && !read_tunnel(skb, &frame, &key)) {
		member = lookup(&members, &key);
	}
	frame.host = own->host;
	frame.side = own->side;
	if (member)
		return forward(skb, &frame, member, lookup(&member_states, &key));
	if (link == own->host)
		return send_ordinary(skb, &frame, own);
	return own->host ? receive_ordinary(skb, &frame, own) : TC_CONTINUE;
}
