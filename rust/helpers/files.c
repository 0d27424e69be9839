// SPDX-License-Identifier: GPL-2.0-only
/* Files in cgroupfs, sysfs and debugfs whose reads and writes go to Rust. None is ever removed. */
#include "helpers.h"

#include <linux/capability.h>
#include <linux/debugfs.h>
#include <linux/kobject.h>
#include <linux/slab.h>

/* Far above any valid text, so that Rust sees a text that is too long and can say so. */
#define WRITE_MAX	SZ_128K
/* A stream comes in buffers, and cat's have 256 KiB. */
#define SYSFS_WRITE_MAX	SZ_1M
#define ROOT_GROUP	1
#define CGROUP_FILES_MAX	24

static umode_t file_mode(unsigned int flags)
{
	return (flags & PAGEWRIGHT_FILE_READ ? 0444 : 0) | (flags & PAGEWRIGHT_FILE_WRITE ? 0200 : 0);
}

static ssize_t store(const void *file, unsigned int group, struct file *opened, const char *text,
		     size_t len, loff_t offset, void **draft)
{
	bool privileged = file_ns_capable(opened, &init_user_ns, CAP_SYS_ADMIN);

	return pagewright_hook_file_store(file, group, privileged, text, len, offset, draft) ?: len;
}

/*
 * rmdir waits for a file's readers and writers with cgroup_mutex held, and ours can wait for the
 * settings or for a page. So they hold the group instead of the file.
 */
static struct cgroup_subsys_state *let_go_of_file(struct kernfs_open_file *of)
{
	struct cgroup_subsys_state *css = of_css(of);

	css_get(css);
	kernfs_break_active_protection(of->kn);
	return css;
}

static void return_to_file(struct kernfs_open_file *of, struct cgroup_subsys_state *css)
{
	kernfs_unbreak_active_protection(of->kn);
	css_put(css);
}

static int cgroup_show(struct seq_file *seq, void *unused)
{
	void *file = (void *)seq_cft(seq)->private;
	struct cgroup_subsys_state *css = let_go_of_file(seq->private);
	int error = pagewright_hook_file_show(file, css->id, seq);

	return_to_file(seq->private, css);
	return error;
}

static ssize_t cgroup_write(struct kernfs_open_file *of, char *text, size_t len, loff_t offset)
{
	void *file = (void *)of_cft(of)->private;
	struct cgroup_subsys_state *css = let_go_of_file(of);
	ssize_t done = store(file, css->id, of->file, text, len, offset, NULL);

	return_to_file(of, css);
	return done;
}

int pagewright_add_cgroup_file(const char *name, unsigned int flags, const void *file)
{
	/*
	 * For each file, an array for each cgroup version: the file, and a blank to end it. They
	 * hold lockdep keys, so they cannot be on the heap.
	 */
	static struct cftype pool[CGROUP_FILES_MAX][4];
	static unsigned int used;
	struct cftype *types;

	if (used == CGROUP_FILES_MAX)
		return -ENOSPC;
	types = pool[used++];
	strscpy(types->name, name);
	types->private = (unsigned long)file;
	types->max_write_len = WRITE_MAX;
	if (flags & PAGEWRIGHT_FILE_READ)
		types->seq_show = cgroup_show;
	if (flags & PAGEWRIGHT_FILE_WRITE)
		types->write = cgroup_write;
	if (flags & PAGEWRIGHT_FILE_NOT_ON_ROOT)
		types->flags = CFTYPE_NOT_ON_ROOT;
	if (flags & PAGEWRIGHT_FILE_EVENTS)
		types->file_offset = offsetof(struct pagewright_css, events);
	types[2] = types[0];
	return cgroup_add_dfl_cftypes(&palloc_cgrp_subsys, &types[0]) ?:
	       cgroup_add_legacy_cftypes(&palloc_cgrp_subsys, &types[2]);
}

static int sysfs_show(struct seq_file *seq, void *unused)
{
	struct kernfs_open_file *of = seq->private;

	return pagewright_hook_file_show(of->kn->priv, ROOT_GROUP, seq);
}

static ssize_t sysfs_write(struct kernfs_open_file *of, char *text, size_t len, loff_t offset)
{
	return len ? store(of->kn->priv, ROOT_GROUP, of->file, text, len, offset, &of->priv) : 0;
}

static void sysfs_release(struct kernfs_open_file *of)
{
	pagewright_hook_file_release(of->priv);
}

/* Adds a file to /sys/kernel/mm/palloc. @name may be DIRECTORY/FILE. */
int pagewright_add_kernfs_file(const char *name, umode_t mode, const struct kernfs_ops *ops,
			       void *data)
{
	static struct kobject *top;
	const char *slash = strchr(name, '/');
	struct kernfs_node *parent;

	top = top ?: kobject_create_and_add("palloc", mm_kobj);
	if (!top)
		return -ENOMEM;
	parent = top->sd;
	if (slash) {
		char directory[32];

		snprintf(directory, sizeof(directory), "%.*s", (int)(slash - name), name);
		parent = kernfs_find_and_get(top->sd, directory) ?:
			 kernfs_create_dir(top->sd, directory, 0755, top);
		if (IS_ERR(parent))
			return PTR_ERR(parent);
	}
	return PTR_ERR_OR_ZERO(__kernfs_create_file(parent, kbasename(name), mode, GLOBAL_ROOT_UID,
						    GLOBAL_ROOT_GID, PAGE_SIZE, ops, data, NULL, NULL));
}

/* A sysfs attribute would cut a long text at one page and hand it over as if it were whole. */
int pagewright_add_sysfs_file(const char *name, unsigned int flags, const void *file)
{
	static const struct kernfs_ops ops = {
		.seq_show = sysfs_show,
		.write = sysfs_write,
		.release = sysfs_release,
		.atomic_write_len = SYSFS_WRITE_MAX,
	};

	return pagewright_add_kernfs_file(name, file_mode(flags), &ops, (void *)file);
}

/* The seq_file's private pointer holds the draft, and its lock guards it. */
static int debugfs_show(struct seq_file *seq, void *unused)
{
	return pagewright_hook_file_show(file_inode(seq->file)->i_private, ROOT_GROUP, seq);
}

static int debugfs_open(struct inode *inode, struct file *opened)
{
	return single_open(opened, debugfs_show, NULL);
}

static ssize_t debugfs_write(struct file *opened, const char __user *from, size_t len, loff_t *offset)
{
	struct seq_file *seq = opened->private_data;
	ssize_t done;

	if (!len || len > WRITE_MAX)
		return len ? -E2BIG : 0;
	char *text __free(kfree) = memdup_user(from, len);
	if (IS_ERR(text))
		return PTR_ERR(text);

	guard(mutex)(&seq->lock);
	done = store(file_inode(opened)->i_private, ROOT_GROUP, opened, text, len, *offset,
		     &seq->private);
	if (done > 0)
		*offset += done;
	return done;
}

static int debugfs_release(struct inode *inode, struct file *opened)
{
	struct seq_file *seq = opened->private_data;

	pagewright_hook_file_release(seq->private);
	return single_release(inode, opened);
}

/* As elsewhere in Linux, a kernel without debugfs is no error. */
int pagewright_add_debugfs_file(const char *name, unsigned int flags, const void *file)
{
	static const struct file_operations ops = {
		.open = debugfs_open,
		.read = seq_read,
		.write = debugfs_write,
		.llseek = seq_lseek,
		.release = debugfs_release,
	};
	static struct dentry *directory;

	directory = directory ?: debugfs_create_dir("palloc", NULL);
	debugfs_create_file(name, file_mode(flags) & 0600, directory, (void *)file, &ops);
	return 0;
}

void pagewright_file_print(struct seq_file *seq, const u8 *text, size_t len)
{
	seq_write(seq, text, len);
}
