// SPDX-License-Identifier: GPL-2.0
// Mapping a replica while others open its file for writing, release it, isolate it for migration
// or free its file: ncc_claim(), pagewise_ncc_will_write(), pagewise_ncc_release(), ncc_reap(),
// ncc_isolate() and pagewise_ncc_will_free().
//
// The replica must be in no page table once the file changes, once it has been reaped, or while it
// is isolated. Nobody may use the file after it has been freed.

#include "locks.pml"

// The replica's state, each change to which is one step under ncc_lock().
bool live = true, may_be_mapped, flagged, zombie
bool in_cell = true, reaped, isolated
bool marked, mapped, changed, freed, folio_lock, pte_lock
// The file's nr_replicas, and the tasks that have it open.
byte counted, users = 3
byte writers, refs = 1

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

#define refuse_if(condition) if :: condition -> goto refuse :: else fi

// A replica can still be live after it has left its cell. Only the original's lock keeps a whole
// write from passing between the lookup and the claim.
active proctype fault() {
#ifndef BREAK_lock_original
	lock(folio_lock)
#endif
	lock(pte_lock)
	if
	:: atomic { in_cell -> refs++ }
	:: else -> goto out
	fi
	if
	:: atomic { live && !flagged -> may_be_mapped = true; counted++ }
	:: else
	fi
	marked = true
#ifndef BREAK_look_for_writers
	refuse_if(writers > 0)
#endif
#ifndef BREAK_second_look_at_mark
	refuse_if(!marked)
#endif
#ifndef BREAK_second_look_at_state
	refuse_if(!live || !may_be_mapped || flagged)
#endif
	mapped = true
	goto out
refuse:
	refs--
out:
	unlock(pte_lock)
#ifndef BREAK_lock_original
	unlock(folio_lock)
#endif
	users--
}

active [2] proctype writer() {
	writers++
	if
	:: marked
#ifndef BREAK_unmap_before_clearing
		unmap()
		marked = false
#else
		marked = false
		unmap()
#endif
	:: else
	fi
	if
	:: lock(folio_lock); drop(); changed = true; unlock(folio_lock)
	:: skip					// closed without a write
	fi
	d_step { writers--; users-- }
}

// The scan, or a fault in another process.
active proctype marker() { marked = true }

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
