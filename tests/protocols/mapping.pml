// SPDX-License-Identifier: GPL-2.0
// Mapping a replica while others open its file for writing or drop it: ncc_claim(),
// pagewise_ncc_will_write(), ncc_bury() and ncc_reap().
//
// The replica must be in no page table once the file changes, and in none once it has been reaped.

#include "locks.pml"

bool published = true, ever_mapped, zombie, reaped
bool marked, mapped, changed, pte_lock
byte writers, refs = 1

inline unmap() {
	lock(pte_lock)
	if
	:: mapped -> mapped = false; refs--
	:: else
	fi
	unlock(pte_lock)
}

// The entry's lock and the zombies' lock make this one step.
inline drop() {
	d_step {
		if
		:: published && ever_mapped -> zombie = true
		:: published && !ever_mapped -> refs--
		:: else
		fi
		published = false
	}
}

#define refuse_if(condition) if :: condition -> goto refuse :: else fi

active proctype fault() {
	lock(pte_lock)
	if
	:: atomic { published -> refs++ }
	:: else -> goto out
	fi
	if
	:: atomic { published -> ever_mapped = true }
	:: else -> goto refuse
	fi
	marked = true
#ifndef BREAK_look_for_writers
	refuse_if(writers > 0)
#endif
#ifndef BREAK_second_look_at_mark
	refuse_if(!marked)
#endif
#ifndef BREAK_second_look_at_entry
	refuse_if(!published)
#endif
	mapped = true
	goto out
refuse:
	refs--
out:
	unlock(pte_lock)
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
	:: drop(); changed = true
	:: skip					// closed without a write
	fi
	writers--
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
	d_step { refs--; reaped = true }
}

active proctype user() {
end:	atomic { mapped && (changed || reaped || refs == 0) -> assert(false) }
}
