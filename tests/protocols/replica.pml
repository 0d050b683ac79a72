// SPDX-License-Identifier: GPL-2.0
// Publishing, reading, migrating and invalidating one node's replica of one page:
// pagewise_ncc_replicate(), Cell::get, ncc_migrate() and Table::forget. The kernel's check of the
// answer to a read is left out, since it can only refuse.
//
// A read must never return data older than the last write that had finished when it began.

#include "locks.pml"

#define NONE 0
#define PAGES 3
// What a page holds while it is somebody else's.
#define JUNK 0

byte data = 1, finished = 1
bool dirty, tagged, tracked, folio_lock, i_pages
byte cell = NONE
byte refs[PAGES + 1], content[PAGES + 1]

inline put(page) { d_step { assert(refs[page] > 0); refs[page]-- } }

inline allocate(page) {
	atomic {
		if
		:: refs[1] == 0 -> page = 1
		:: refs[1] > 0 && refs[2] == 0 -> page = 2
		:: refs[1] > 0 && refs[2] > 0 && refs[3] == 0 -> page = 3
		fi
		refs[page] = 1
		content[page] = JUNK
	}
}

// The replica leaves its cell under the queues' lock, and is released after that.
inline drop() {
	d_step { taken = cell; cell = NONE }
	d_step {
		if
		:: taken != NONE -> assert(refs[taken] > 0); refs[taken]--; taken = NONE
		:: else
		fi
	}
}

inline lookup_hook() {
#ifndef BREAK_lookup_hook
	if
	:: tracked && !dirty -> drop(); tracked = false
	:: else
	fi
#else
	skip
#endif
}

inline mark_dirty() {
	if
	:: atomic { !dirty -> dirty = true }
		lock(i_pages)
#ifndef BREAK_dirty_hook
		if
		:: tracked -> drop(); tracked = false
		:: else
		fi
#endif
		tagged = true
		unlock(i_pages)
	:: else
	fi
}

active proctype publisher() {
	byte page, round

	for (round : 1 .. 2) {
		allocate(page)
		lock(folio_lock)
		if
		:: !dirty
			content[page] = data
			lock(i_pages)
			if
#ifndef BREAK_second_look_at_dirty
			:: cell == NONE && !dirty
#else
			:: cell == NONE
#endif
				refs[page]++
				tracked = true
				cell = page
			:: else
			fi
			unlock(i_pages)
		:: else
		fi
		unlock(folio_lock)
		put(page)
	}
}

active proctype writer() {
	byte taken

	lock(folio_lock)
	lookup_hook()
	if
	:: data++				// zeroing the end of a file dirties nothing
	:: unlock(folio_lock)			// ext4 starts its transaction here
		lock(folio_lock)
		data++
		mark_dirty()
	fi
	unlock(folio_lock)
	finished = data
}

// Dirtying needs no folio lock.
active proctype dirtier() { byte taken; mark_dirty() }

active proctype writeback() {
end:	tagged
	lock(folio_lock)
	d_step { dirty = false; tagged = false }
	unlock(folio_lock)
}

// Reclaim, and then any other user of the page allocator; or compaction.
active proctype stranger() {
	byte page, taken

	if
	:: drop()
		allocate(page)
		put(page)
	:: atomic { cell != NONE -> taken = cell; refs[taken]++ }
		allocate(page)
		d_step { content[page] = content[taken]; refs[page]++ }
		atomic {
			if
#ifndef BREAK_compare_on_replace
			:: cell != taken -> put(page)
#endif
			:: else
				if
				:: cell != NONE -> put(cell)
				:: else
				fi
				cell = page
			fi
		}
		put(page)
		put(taken)
	fi
}

active proctype reader() {
	byte floor, page

	floor = finished
#ifndef BREAK_bypass_while_dirty
	if
	:: dirty -> goto original
	:: else
	fi
#endif
	page = cell
	if
	:: atomic { page != NONE && refs[page] > 0 -> refs[page]++ }
	:: else -> goto original
	fi
	if
#ifndef BREAK_second_look_at_cell
	:: cell != page
#endif
	:: else -> assert(content[page] >= floor)
	fi
	put(page)
original:
	skip
}
