/* What tsnd tells the program, and reads back. src/kernel/bpf/layout.rs has the same structs. */
#pragma once
#include "kernel.h"

#define MOST_HOST_PORTS 8
#define MOST_OUTPUTS 32
#define MOST_HISTORY 1024
#define MOST_TUNNEL_BYTES 176
/* A tick is 2^15 ns. */
#define TICK_SHIFT 15

/* A filter on each port sends a frame with this mark, plus a queue's number, to that queue. */
#define QUEUE_MARK 0x74730000
#define TUNNEL_MARK 0x74740000

struct devices {
	/* tsn0, and the device at which frames wait or are routed. */
	u32 host, side;
	/* The ports of tsn0; 0 ends the list. */
	u32 ports[MOST_HOST_PORTS];
	u8 address[6];
	u8 padding[2];
};

/* A port and a DetNet SID; or a port or a number, and a stream's address, VLAN and copy. */
struct key {
	u32 port;
	union {
		u32 sid[4];
		struct {
			u16 address[3];
			u16 vlan;
			u32 copy;
		};
	};
};

enum form { PLAIN, TAGGED, TUNNELLED };

struct output {
	u32 port;
	/* That of cyclic queuing, or 0. */
	u32 cycle_ns;
	/* 0 for no tag. */
	u16 tci;
	/* Only for tsn0. */
	u8 destination[6];
	u8 form, queue, copy;
	/* The number of the recovery that decides on it, or 0. Outputs that share one are adjacent. */
	u8 recovery;
};

enum option {
	SEQUENCED = 1,
	GENERATES = 2,
	USES_RESET_FLAG = 4,
	USES_INIT_FLAG = 8,
	USES_INIT_SPACE = 16,
	RECOVERS_BY_MATCH = 32,
	RECOVERS_INDIVIDUALLY = 64,
};

/* One stream as it comes in by one port, or from tsn0. */
struct member {
	u64 timeout_ns;
	u16 address[3];
	u16 vlan;
	u16 history;
	u8 options, output_count;
	u32 skew_ticks;
	struct output outputs[MOST_OUTPUTS];
};

struct member_state {
	u64 frames, generated, repeats;
	/* Of the last frame. */
	u64 heard_ns;
	u32 tag, padding;
	/* When it last brought a frame of what was then the current generation. */
	u64 current_ns;
};

struct slot {
	u32 number;
	/* When it was passed, in ticks. The lowest bit is its reset flag. */
	u32 stamp;
};

/* The numbers between two resets of a generator, extended to 32 bits so that old slots never match. */
struct generation {
	u32 first, latest, is_init, padding;
	struct slot seen[MOST_HISTORY];
};

struct recovery {
	struct bpf_spin_lock lock;
	u32 current;
	u64 passed_ns, restarted_ns;
	u64 passed, discarded, out_of_order, rogue, tagless, resets;
	/* Numbers that were jumped over and have not come since. Those in the history still may. */
	u64 missing;
	struct generation generations[2];
};

struct tunnel {
	u16 length, sid_offset;
	u8 headers[MOST_TUNNEL_BYTES];
};

struct regulator {
	/* In 2^-16 ns. */
	u64 byte_time;
	u64 depth_ns, residence_ns;
	u32 group, padding;
};

struct bucket {
	u64 empty_ns, dropped;
};

struct group {
	struct bpf_spin_lock lock;
	u32 padding;
	u64 eligible_ns;
};

ARRAY(devices, 1, struct devices);
TABLE(members, struct member);
TABLE(member_states, struct member_state);
TABLE(recoveries, struct recovery);
TABLE(tunnels, struct tunnel);
TABLE(regulators, struct regulator);
TABLE(buckets, struct bucket);
TABLE(groups, struct group);
