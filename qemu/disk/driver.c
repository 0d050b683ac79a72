// SPDX-License-Identifier: GPL-2.0
/*
 * Disks whose delays run on the guest's clock.
 *
 * The data lies in the memory BAR of one of QEMU's ivshmem-plain devices. So
 * it takes no guest memory, and reaching it involves no host I/O, which would
 * make an instruction-counting clock jump. A request allocates nothing: it is
 * copied at once, and a timer completes it when the modelled disk would have.
 */

#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/blk-mq.h>
#include <linux/hrtimer.h>
#include <linux/io.h>
#include <linux/log2.h>
#include <linux/module.h>
#include <linux/pci.h>
#include <linux/sizes.h>

#include "timing.h"

#define IVSHMEM_DEVICE_ID	0x1110
#define IVSHMEM_DATA_BAR	2

#define MAX_DISKS		8
#define MAX_REQUEST_BYTES	SZ_1M
/* Requests are counted by size: up to 4 KiB, 8 KiB, and so on. */
#define SIZE_CLASSES		(ilog2(MAX_REQUEST_BYTES / SZ_4K) + 1)
/* A SATA disk's tags, from which the I/O scheduler takes its own depth. */
#define TAGS			32
/*
 * One request in service and one behind it keep the disk busy. The rest stay
 * with the I/O scheduler, which can still sort and merge them.
 */
#define MAX_ACCEPTED		2

static char *model[MAX_DISKS];
static int nr_disks;
module_param_array(model, charp, &nr_disks, 0444);
MODULE_PARM_DESC(model, "hdd, ssd or ram, for each ivshmem device in PCI order");

static unsigned int size_mib[MAX_DISKS];
module_param_array(size_mib, uint, NULL, 0444);
MODULE_PARM_DESC(size_mib, "Each disk's size in MiB (default: its whole device)");

struct model_stats {
	u64 requests, reads, writes, read_bytes, write_bytes, seeks;
	u64 busy_ns, seek_ns, rotation_ns, transfer_ns;
	u64 sizes[SIZE_CLASSES];
};

struct model_disk {
	const struct disk_model *model;
	void *data;
	struct blk_mq_tag_set tags;
	struct gendisk *gendisk;

	spinlock_t lock;	/* guards the fields below */
	struct disk_position position;
	u64 idle_at;
	unsigned int accepted;
	struct model_stats stats;
};

static struct model_disk disks[MAX_DISKS];

/*
 * Stands in for DMA. QEMU counts an instruction for each repetition, so this
 * moves words and not bytes. The two DS prefixes do nothing; the memory model
 * knows the instruction by them (qemu/model/src/protocol.rs).
 */
static void dma_copy(void *to, const void *from, unsigned long bytes)
{
	unsigned long words = bytes / sizeof(u64);

	asm volatile(".byte 0x3e, 0x3e; rep movsq"
		     : "+D"(to), "+S"(from), "+c"(words) : : "memory");
}

static void transfer(struct model_disk *disk, struct request *rq)
{
	void *media = disk->data + (blk_rq_pos(rq) << SECTOR_SHIFT);
	struct req_iterator iter;
	struct bio_vec bvec;

	rq_for_each_bvec(bvec, rq, iter) {
		if (req_op(rq) == REQ_OP_READ)
			dma_copy(bvec_virt(&bvec), media, bvec.bv_len);
		else
			dma_copy(media, bvec_virt(&bvec), bvec.bv_len);
		media += bvec.bv_len;
	}
}

/* Put @rq behind the accepted requests, and return when it will be done. */
static u64 schedule_request(struct model_disk *disk, struct request *rq)
{
	u64 start = max(ktime_get_ns(), disk->idle_at);
	u64 offset = blk_rq_pos(rq) << SECTOR_SHIFT;
	struct model_stats *stats = &disk->stats;
	u32 bytes = blk_rq_bytes(rq);
	struct disk_cost cost;
	u64 busy;

	lockdep_assert_held(&disk->lock);
	cost = disk->model->cost(&disk->position, start, offset, bytes);
	busy = cost.seek + cost.rotation + cost.transfer;

	stats->requests++;
	if (req_op(rq) == REQ_OP_READ) {
		stats->reads++;
		stats->read_bytes += bytes;
	} else {
		stats->writes++;
		stats->write_bytes += bytes;
	}
	stats->sizes[order_base_2(DIV_ROUND_UP(bytes, SZ_4K))]++;
	stats->seeks += offset != disk->position.head;
	stats->busy_ns += busy;
	stats->seek_ns += cost.seek;
	stats->rotation_ns += cost.rotation;
	stats->transfer_ns += cost.transfer;

	disk->position.head = offset + bytes;
	disk->idle_at = start + busy;
	disk->accepted++;
	return disk->idle_at;
}

static void finish_request(struct request *rq)
{
	struct model_disk *disk = rq->q->queuedata;

	scoped_guard(spinlock_irqsave, &disk->lock)
		disk->accepted--;
	/* This also restarts a queue that was told the disk is busy. */
	blk_mq_end_request(rq, BLK_STS_OK);
}

static enum hrtimer_restart request_due(struct hrtimer *timer)
{
	finish_request(blk_mq_rq_from_pdu(timer));
	return HRTIMER_NORESTART;
}

static blk_status_t queue_request(struct blk_mq_hw_ctx *hctx,
				  const struct blk_mq_queue_data *queued)
{
	struct model_disk *disk = hctx->queue->queuedata;
	struct request *rq = queued->rq;
	u64 due;

	if (req_op(rq) != REQ_OP_READ && req_op(rq) != REQ_OP_WRITE)
		return BLK_STS_NOTSUPP;

	scoped_guard(spinlock_irqsave, &disk->lock) {
		if (disk->accepted == MAX_ACCEPTED)
			return BLK_STS_DEV_RESOURCE;
		due = schedule_request(disk, rq);
	}

	blk_mq_start_request(rq);
	transfer(disk, rq);
	if (due <= ktime_get_ns())
		finish_request(rq);
	else
		hrtimer_start(blk_mq_rq_to_pdu(rq), due, HRTIMER_MODE_ABS);
	return BLK_STS_OK;
}

static int init_request(struct blk_mq_tag_set *tags, struct request *rq,
			unsigned int hctx, unsigned int node)
{
	struct hrtimer *timer = blk_mq_rq_to_pdu(rq);

	hrtimer_init(timer, CLOCK_MONOTONIC, HRTIMER_MODE_ABS);
	timer->function = request_due;
	return 0;
}

static const struct blk_mq_ops queue_ops = {
	.queue_rq = queue_request,
	.init_request = init_request,
};

static const struct block_device_operations disk_ops = {
	.owner = THIS_MODULE,
};

struct stat_attribute {
	struct device_attribute attr;
	size_t offset;
};

static ssize_t stat_show(struct device *dev, struct device_attribute *attr,
			 char *buf)
{
	struct stat_attribute *stat = container_of(attr, typeof(*stat), attr);
	struct model_disk *disk = dev_to_disk(dev)->private_data;
	u64 *value = (void *)&disk->stats + stat->offset;

	guard(spinlock_irqsave)(&disk->lock);
	return sysfs_emit(buf, "%llu\n", *value);
}

#define STAT_AT(name, field) (&(&(struct stat_attribute) {		\
	.attr = __ATTR(name, 0444, stat_show, NULL),			\
	.offset = offsetof(struct model_stats, field),			\
})->attr.attr)
#define STAT(field) STAT_AT(field, field)

static struct attribute *stat_attrs[] = {
	STAT(requests), STAT(reads), STAT(writes),
	STAT(read_bytes), STAT(write_bytes), STAT(seeks),
	STAT(busy_ns), STAT(seek_ns), STAT(rotation_ns), STAT(transfer_ns),
	STAT_AT(size_4k, sizes[0]), STAT_AT(size_8k, sizes[1]),
	STAT_AT(size_16k, sizes[2]), STAT_AT(size_32k, sizes[3]),
	STAT_AT(size_64k, sizes[4]), STAT_AT(size_128k, sizes[5]),
	STAT_AT(size_256k, sizes[6]), STAT_AT(size_512k, sizes[7]),
	STAT_AT(size_1024k, sizes[8]),
	NULL
};

static const struct attribute_group stat_group = {
	.name = "model",
	.attrs = stat_attrs,
};
__ATTRIBUTE_GROUPS(stat);

static int map_data(struct model_disk *disk, struct pci_dev *pdev, u64 bytes)
{
	u64 room = pci_resource_len(pdev, IVSHMEM_DATA_BAR);
	int err;

	if (bytes > room || room < PAGE_SIZE) {
		pr_err("%s has room for %llu bytes, too few for its disk\n",
		       pci_name(pdev), room);
		return -EINVAL;
	}
	err = pci_enable_device_mem(pdev);
	if (err)
		return err;

	disk->position.capacity = bytes ?: room;
	disk->data = memremap(pci_resource_start(pdev, IVSHMEM_DATA_BAR),
			      disk->position.capacity, MEMREMAP_WB);
	return disk->data ? 0 : -ENOMEM;
}

static int register_disk(struct model_disk *disk, struct device *parent)
{
	struct queue_limits limits = {
		.max_hw_sectors = MAX_REQUEST_BYTES >> SECTOR_SHIFT,
		.max_segments = MAX_REQUEST_BYTES / PAGE_SIZE,
		.max_segment_size = MAX_REQUEST_BYTES,
		.features = disk->model->rotational ? BLK_FEAT_ROTATIONAL : 0,
	};
	struct gendisk *gendisk;
	int err;

	disk->tags = (struct blk_mq_tag_set) {
		.ops = &queue_ops,
		.nr_hw_queues = 1,
		.queue_depth = TAGS,
		.numa_node = NUMA_NO_NODE,
		.cmd_size = sizeof(struct hrtimer),
		.flags = BLK_MQ_F_SHOULD_MERGE,
	};
	err = blk_mq_alloc_tag_set(&disk->tags);
	if (err)
		return err;

	gendisk = blk_mq_alloc_disk(&disk->tags, &limits, disk);
	if (IS_ERR(gendisk)) {
		err = PTR_ERR(gendisk);
		goto free_tags;
	}
	gendisk->fops = &disk_ops;
	gendisk->private_data = disk;
	snprintf(gendisk->disk_name, DISK_NAME_LEN, "pwd%c",
		 'a' + (int)(disk - disks));
	set_capacity(gendisk, disk->position.capacity >> SECTOR_SHIFT);
	err = device_add_disk(parent, gendisk, stat_groups);
	if (err)
		goto put_disk;
	disk->gendisk = gendisk;
	return 0;

put_disk:
	put_disk(gendisk);
free_tags:
	blk_mq_free_tag_set(&disk->tags);
	return err;
}

static int create_disk(int index, struct pci_dev *pdev)
{
	struct model_disk *disk = &disks[index];

	spin_lock_init(&disk->lock);
	disk->model = disk_model_find(model[index]);
	if (!disk->model) {
		pr_err("'%s' is not a model: use hdd, ssd or ram\n", model[index]);
		return -EINVAL;
	}
	if (!pdev) {
		pr_err("%d models were named, but there are %d ivshmem devices\n",
		       nr_disks, index);
		return -ENODEV;
	}
	return map_data(disk, pdev, (u64)size_mib[index] * SZ_1M) ?:
	       register_disk(disk, &pdev->dev);
}

static void remove_disks(void)
{
	for (struct model_disk *disk = disks; disk < disks + nr_disks; disk++) {
		if (disk->gendisk) {
			del_gendisk(disk->gendisk);
			put_disk(disk->gendisk);
			blk_mq_free_tag_set(&disk->tags);
		}
		if (disk->data)
			memunmap(disk->data);
	}
}
module_exit(remove_disks);

/* Not a PCI driver, so that a disk that cannot be made fails the insmod. */
static int __init create_disks(void)
{
	struct pci_dev *pdev = NULL;
	int err = 0;

	if (!nr_disks) {
		pr_err("name each disk's model, as in model=hdd,ssd\n");
		return -EINVAL;
	}
	for (int i = 0; i < nr_disks && !err; i++) {
		pdev = pci_get_device(PCI_VENDOR_ID_REDHAT_QUMRANET,
				      IVSHMEM_DEVICE_ID, pdev);
		err = create_disk(i, pdev);
	}
	pci_dev_put(pdev);
	if (err)
		remove_disks();
	return err;
}
module_init(create_disks);

MODULE_DESCRIPTION("Hard disk and SSD models on the guest's clock");
MODULE_LICENSE("GPL");
