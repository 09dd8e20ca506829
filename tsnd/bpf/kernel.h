/* The little that we use of the kernel's BPF interface, so that clang needs no headers. */
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef short s16;
typedef long long s64;
typedef _Bool bool;

#define INLINE static inline __attribute__((always_inline))
/* The verifier checks such a function once, and not at each call. Its pointers may be null. */
#define SEPARATE __attribute__((noinline))

#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define be16(value) ((u16)__builtin_bswap16(value))
#define be32(value) ((u32)__builtin_bswap32(value))
#else
#define be16(value) ((u16)(value))
#define be32(value) ((u32)(value))
#endif

#define TC_CONTINUE (-1)
#define TC_PASS 0
#define TC_DROP 2
#define TC_CONSUMED 4
#define TO_INGRESS 1
#define AFTER_MAC_HEADER 1

struct __sk_buff {
	u32 len, pkt_type, mark, queue_mapping, protocol, vlan_present, vlan_tci, vlan_proto;
	u32 priority, ingress_ifindex, ifindex;
	u32 unused[27];
	u64 tstamp;
	u32 wire_len, gso_segs;
};

struct bpf_spin_lock {
	u32 val;
};

#define HELPER(number, result, name, ...) static result (*const name)(__VA_ARGS__) = (void *)number
HELPER(1, void *, lookup, void *table, const void *key);
HELPER(5, u64, monotonic_ns, void);
HELPER(9, long, store_bytes, struct __sk_buff *, u32 offset, const void *from, u32 length, u64 flags);
HELPER(13, long, send_copy, struct __sk_buff *, u32 link, u64 flags);
HELPER(18, long, push_vlan, struct __sk_buff *, u16 type, u16 tci);
HELPER(19, long, pop_vlan, struct __sk_buff *);
HELPER(23, long, redirect, u32 link, u64 flags);
HELPER(26, long, load_bytes, struct __sk_buff *, u32 offset, void *to, u32 length);
HELPER(38, long, set_length, struct __sk_buff *, u32 length, u64 flags);
HELPER(48, long, set_hash, struct __sk_buff *, u32 hash);
HELPER(50, long, adjust_room, struct __sk_buff *, int bytes, u32 mode, u64 flags);
HELPER(93, long, lock, struct bpf_spin_lock *);
HELPER(94, long, unlock, struct bpf_spin_lock *);
HELPER(152, long, redirect_to_next_hop, u32 link, void *next_hop, int length, u64 flags);
HELPER(208, u64, tai_ns, void);

#define MAP(name, kind, flags, entries, key_type, value_type) \
	struct {                                              \
		int (*type)[kind];                            \
		int (*map_flags)[flags];                      \
		int (*max_entries)[entries];                  \
		key_type *key;                                \
		value_type *value;                            \
	} name __attribute__((section(".maps"), used))

#define ARRAY(name, entries, value_type) MAP(name, 2, 0, entries, u32, value_type)
/* An entry takes memory only once it is made. */
#define TABLE(name, value_type) MAP(name, 1, 1, 16384, struct key, value_type)
