// SPDX-License-Identifier: GPL-2.0
/*
 * /proc/labnic. Write one command at a time:
 *
 *   clock NAME OFFSET_NS ERROR_PPB SEED
 *   cable PORT CLOCK PORT CLOCK SPEED_MBPS DELAY_NS     (CLOCK "-": none)
 *   quirk CLOCK NAME VALUE                              (see struct lab_quirks)
 *   dpll CLOCK manual|automatic                         (for ports made afterwards)
 *   signal CLOCK SOCKET ERROR_PPB|off                   (SOCKET: SMA1 or SMA2)
 *
 * Read "NAME OFFSET_NS" lines: every clock's true offset from CLOCK_TAI, all
 * at one instant.
 *
 * /proc/labnic_dplls has "NAME INPUT ERROR_PPB LOOPS" lines: what each DPLL is
 * locked to (or "-"), its oscillator's true error, and how often it has been
 * found to follow itself.
 */

#include <linux/module.h>
#include <linux/proc_fs.h>
#include <linux/seq_file.h>
#include <net/rtnetlink.h>

#include "labnic.h"

/* Under the RTNL lock. Clocks last until the module goes, so ports need not count them. */
static LIST_HEAD(clocks);

static struct lab_clock *find_clock(const char *name)
{
	struct lab_clock *clock;

	if (!strcmp(name, "-"))
		return NULL;
	list_for_each_entry(clock, &clocks, list)
		if (!strcmp(clock->name, name))
			return clock;
	return ERR_PTR(-ENOENT);
}

static int add_clock(const char *arguments)
{
	char name[LAB_NAME_SIZE];
	struct lab_clock *clock;
	s64 offset_ns;
	s32 error_ppb;
	u64 seed;

	if (sscanf(arguments, "%31s %lld %d %llu", name, &offset_ns, &error_ppb, &seed) != 4)
		return -EINVAL;
	if (!IS_ERR(find_clock(name)))
		return -EEXIST;
	clock = lab_clock_create(name, offset_ns, error_ppb, seed);
	if (IS_ERR(clock))
		return PTR_ERR(clock);
	list_add_tail(&clock->list, &clocks);
	return 0;
}

#define QUIRK(member) { #member, offsetof(struct lab_quirks, member) }

static int set_quirk(const char *arguments)
{
	static const struct {
		const char *name;
		size_t offset;
	} quirks[] = {
		QUIRK(stamp_resolution_ns), QUIRK(lose_tx_stamp_every), QUIRK(rx_latency_ns),
		QUIRK(precise_reads_fail), QUIRK(link_loss_ends_stamping), QUIRK(model),
		QUIRK(dpll_refuses),
	};
	char clock_name[LAB_NAME_SIZE], name[LAB_NAME_SIZE];
	struct lab_clock *clock;
	s32 value;
	int index;

	if (sscanf(arguments, "%31s %31s %d", clock_name, name, &value) != 3)
		return -EINVAL;
	clock = find_clock(clock_name);
	for (index = 0; index < ARRAY_SIZE(quirks) && !IS_ERR_OR_NULL(clock); index++) {
		if (!strcmp(quirks[index].name, name)) {
			*(s32 *)((char *)&clock->quirks + quirks[index].offset) = value;
			return 0;
		}
	}
	return -ENOENT;
}

static int add_dpll(const char *arguments)
{
	char name[LAB_NAME_SIZE], mode[LAB_NAME_SIZE];
	struct lab_clock *clock;

	if (sscanf(arguments, "%31s %31s", name, mode) != 2 ||
	    (strcmp(mode, "manual") && strcmp(mode, "automatic")))
		return -EINVAL;
	clock = find_clock(name);
	if (IS_ERR_OR_NULL(clock))
		return -ENOENT;
	return clock->dpll ? -EEXIST : lab_dpll_create(clock, !strcmp(mode, "automatic"));
}

static int set_signal(const char *arguments)
{
	char name[LAB_NAME_SIZE], socket[LAB_NAME_SIZE], value[LAB_NAME_SIZE];
	struct lab_clock *clock;
	s32 error_ppb = 0;

	if (sscanf(arguments, "%31s %31s %31s", name, socket, value) != 3 ||
	    (strcmp(value, "off") && kstrtos32(value, 10, &error_ppb)))
		return -EINVAL;
	clock = find_clock(name);
	if (IS_ERR_OR_NULL(clock) || !clock->dpll)
		return -ENOENT;
	return lab_dpll_feed(clock->dpll, socket, strcmp(value, "off"), error_ppb);
}

static int add_cable(const char *arguments)
{
	char names[2][IFNAMSIZ], clock_names[2][LAB_NAME_SIZE];
	struct lab_port *ends[2];
	u32 speed_mbps, delay_ns;
	int end;

	if (sscanf(arguments, "%15s %31s %15s %31s %u %u", names[0], clock_names[0], names[1],
		   clock_names[1], &speed_mbps, &delay_ns) != 6 || !speed_mbps)
		return -EINVAL;
	for (end = 0; end < 2; end++) {
		struct lab_clock *clock = find_clock(clock_names[end]);

		ends[end] = IS_ERR(clock) ? ERR_CAST(clock) :
					    lab_port_create(names[end], clock, speed_mbps, delay_ns);
		if (IS_ERR(ends[end])) {
			if (end)
				unregister_netdevice(ends[0]->dev);
			return PTR_ERR(ends[end]);
		}
	}
	rcu_assign_pointer(ends[0]->peer, ends[1]);
	rcu_assign_pointer(ends[1]->peer, ends[0]);
	return 0;
}

static ssize_t control_write(struct file *file, const char __user *text, size_t size, loff_t *at)
{
	char line[160] = {};
	int error = -EINVAL;

	if (size >= sizeof(line))
		return -E2BIG;
	if (copy_from_user(line, text, size))
		return -EFAULT;
	rtnl_lock();
	if (strstarts(line, "clock "))
		error = add_clock(line + strlen("clock "));
	else if (strstarts(line, "cable "))
		error = add_cable(line + strlen("cable "));
	else if (strstarts(line, "quirk "))
		error = set_quirk(line + strlen("quirk "));
	else if (strstarts(line, "dpll "))
		error = add_dpll(line + strlen("dpll "));
	else if (strstarts(line, "signal "))
		error = set_signal(line + strlen("signal "));
	rtnl_unlock();
	return error ?: size;
}

static int control_show(struct seq_file *file, void *unused)
{
	struct system_time_snapshot now;
	struct lab_clock *clock;
	s64 tai_ns;

	rtnl_lock();
	ktime_get_snapshot(&now);
	tai_ns = now.real + ktime_mono_to_any(0, TK_OFFS_TAI) - ktime_mono_to_real(0);
	list_for_each_entry(clock, &clocks, list)
		seq_printf(file, "%s %lld\n", clock->name, lab_clock_read(clock, now.raw) - tai_ns);
	rtnl_unlock();
	return 0;
}

static int dplls_show(struct seq_file *file, void *unused)
{
	struct lab_clock *clock;

	rtnl_lock();
	list_for_each_entry(clock, &clocks, list)
		if (clock->dpll)
			lab_dpll_show(clock->dpll, file);
	rtnl_unlock();
	return 0;
}

static int control_open(struct inode *inode, struct file *file)
{
	return single_open(file, control_show, NULL);
}

static const struct proc_ops control_ops = {
	.proc_open = control_open,
	.proc_read = seq_read,
	.proc_write = control_write,
	.proc_lseek = seq_lseek,
	.proc_release = single_release,
};

static int __init labnic_init(void)
{
	int error = rtnl_link_register(&lab_link_ops);

	if (error)
		return error;
	if (!proc_create("labnic", 0600, NULL, &control_ops) ||
	    !proc_create_single("labnic_dplls", 0400, NULL, dplls_show) ||
	    !proc_create_single("labnic_stalls", 0400, NULL, lab_stalls_show)) {
		remove_proc_entry("labnic_dplls", NULL);
		remove_proc_entry("labnic", NULL);
		rtnl_link_unregister(&lab_link_ops);
		return -ENOMEM;
	}
	lab_pace_start();
	lab_probes_attach();
	return 0;
}

static void __exit labnic_exit(void)
{
	struct lab_clock *clock, *next;

	lab_probes_detach();
	lab_pace_stop();
	remove_proc_entry("labnic_stalls", NULL);
	remove_proc_entry("labnic_dplls", NULL);
	remove_proc_entry("labnic", NULL);
	rtnl_link_unregister(&lab_link_ops);
	list_for_each_entry_safe(clock, next, &clocks, list)
		lab_clock_destroy(clock);
}

module_init(labnic_init);
module_exit(labnic_exit);
MODULE_DESCRIPTION("Cabled Ethernet ports with drifting clocks, for testing tsnd");
MODULE_LICENSE("GPL");
