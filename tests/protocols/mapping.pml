// SPDX-License-Identifier: GPL-2.0
// Mapping a replica while others write to its original in every way, move or remove that, release
// the replica, isolate it for migration or free its file: ncc_claim(), pagewise_ncc_invalidate(),
// pagewise_ncc_release(), ncc_reap(), ncc_isolate() and pagewise_ncc_will_free().
//
// The replica must be in no page table once the file changes, once it has been reaped, or while it
// is isolated. Nobody may use the file after it has been freed.

#include "locks.pml"

// The replica's state, each change to which is one step under ncc_lock().
bool live, may_be_mapped, flagged, zombie
bool in_cell, reaped, isolated
// The original's.
bool cached = true, dirty, replica_mapped, folio_lock
bool mapped, changed, freed, pte_lock
// The file's nr_replicas, and the tasks that have it open.
byte counted, users = 3
byte refs

inline unmap() {
	lock(pte_lock)
	d_step {
		assert(!freed)
		if
		:: mapped -> mapped = false; refs--
		:: else
		fi
	}
	unlock(pte_lock)
}

// The policy takes it out of its cell, and releases it later.
inline drop() {
	if
	:: atomic { in_cell -> in_cell = false }
		d_step {
			if
			:: may_be_mapped -> zombie = true
			:: else -> refs--
			fi
			live = false; may_be_mapped = false; flagged = false
		}
	:: else
	fi
}

// pagewise_ncc_will_write() and pagewise_ncc_will_remove().
inline hook() {
	if
#ifdef BREAK_flag_outlasts_replica
	:: replica_mapped && in_cell
#else
	:: replica_mapped
#endif
		unmap(); replica_mapped = false; drop()
	:: else
	fi
}

inline lookup() { lock(folio_lock); hook(); drop() }

inline mark_dirty() { dirty = true; drop() }

// A replica can still be live after it has left its cell. Only the original's lock keeps a whole
// write from passing between the lookup and the claim.
active proctype fault() {
	lock(folio_lock)
	if
	:: atomic { cached && !dirty && !changed -> live = true; in_cell = true; refs = 1 }
	:: else
	fi
	unlock(folio_lock)

#ifndef BREAK_lock_original
	lock(folio_lock)
#endif
	lock(pte_lock)
	if
	:: atomic { cached && !dirty && in_cell -> refs++ }
	:: else -> goto out
	fi
	if
	:: atomic { live && !flagged -> may_be_mapped = true; counted++ }
	:: else
	fi
	replica_mapped = true
	if
#ifndef BREAK_second_look_at_state
	:: !live || !may_be_mapped || flagged -> refs--
#endif
	:: else -> mapped = true
	fi
out:
	unlock(pte_lock)
#ifndef BREAK_lock_original
	unlock(folio_lock)
#endif
	users--
}

active proctype writer() {
	if
	:: lookup()				// zeroing the end of a file
		changed = true
		unlock(folio_lock)
	:: lookup()				// write(), for which ext4 unlocks the folio
		unlock(folio_lock)
		lock(folio_lock)
#ifndef BREAK_hook_after_write_begin
		hook()
#endif
		changed = true
		mark_dirty()
		unlock(folio_lock)
	:: lock(folio_lock)			// a store through a shared mapping
#ifndef BREAK_hook_in_write_fault
		hook()
#endif
		changed = true			// by another thread, before this one dirties the folio
		mark_dirty()
		unlock(folio_lock)
	:: lock(folio_lock)			// any write after the original has gone
#ifndef BREAK_hook_before_removal
		hook()
#endif
		cached = false
		drop()
		unlock(folio_lock)
		changed = true
	:: skip
	fi
	users--
}

// Migration or a split.
active proctype mover() {
	lock(folio_lock)
	drop()
#ifdef BREAK_flag_moves_along
	replica_mapped = false
#endif
	unlock(folio_lock)
	users--
}

active proctype evictor() { drop() }

active proctype reaper() {
end:	zombie
	if
#ifndef BREAK_unmap_zombie
	:: refs > 1 -> unmap()
#endif
	:: else
	fi
	d_step { counted--; refs--; reaped = true }
}

active proctype compaction() {
	if
	:: atomic { live && !may_be_mapped -> refs++; flagged = true; isolated = true }
	:: atomic {
		live && may_be_mapped -> refs++; flagged = true
#ifndef BREAK_count_while_isolating
		counted++
#endif
	   }
		if
		:: refs > 2 -> unmap()
		:: else
		fi
		d_step {
			if
			:: live && !mapped -> may_be_mapped = false; isolated = true; counted--
			:: else -> flagged = false
			fi
#ifndef BREAK_count_while_isolating
			counted--
#endif
		}
	:: else
	fi
}

active proctype inode() {
	users == 0
	drop()
#ifndef BREAK_wait_for_count
	counted == 0
#endif
	freed = true
}

active proctype user() {
end:	atomic { mapped && (changed || reaped || isolated || refs == 0) -> assert(false) }
}
