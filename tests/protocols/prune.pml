// SPDX-License-Identifier: GPL-2.0
// Freeing a leaf of a node's table while a replica is published in it and dropped:
// Node::prune, Node::publish and Node::take. RCU keeps a leaf from being reused meanwhile.
//
// A replica must always be in the linked leaf, where a write will find it.

#include "locks.pml"

#define NONE 0
#define LEAVES 3

bool queues_lock
byte linked = NONE, allocated, replicas
bool holds_replica[LEAVES + 1]

inline check() {
	assert(replicas == holds_replica[linked] && !holds_replica[NONE])
}

active [2] proctype publisher() {
	byte leaf

	d_step {
		if
		:: linked == NONE -> allocated++; linked = allocated
		:: else
		fi
		leaf = linked
	}
	lock(queues_lock)
#ifndef BREAK_second_look_at_leaf
	leaf = linked
#endif
	if
	:: leaf != NONE && !holds_replica[leaf]
		holds_replica[leaf] = true
		replicas++
	:: else
	fi
	check()
	unlock(queues_lock)
}

active proctype dropper() {
	byte leaf

#ifdef BREAK_lookup_under_lock
	leaf = linked
	lock(queues_lock)
#else
	lock(queues_lock)
	leaf = linked
#endif
	if
	:: holds_replica[leaf] -> holds_replica[leaf] = false; replicas--
	:: else
	fi
	assert(replicas == 0)
	unlock(queues_lock)
}

active proctype pruner() {
	lock(queues_lock)
	if
#ifndef BREAK_count_of_replicas
	:: replicas == 0 -> linked = NONE
	:: else
#else
	:: linked = NONE
#endif
	fi
	check()
	unlock(queues_lock)
}
