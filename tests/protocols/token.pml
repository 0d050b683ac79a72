// SPDX-License-Identifier: GPL-2.0
// Handing a token between two jobs while they fault and the policy is switched off and on:
// rust/module/token/{hooks,requests,table,worker}.rs.
//
// A request is never lost or made twice. The count of faults in a slot stays true when the slot
// changes hands, and when the table does. After each round, reclaim spares the job that the
// algorithm chose and no other; after the stop, none, and no tag is left.

#define JOBS 2
#define NOBODY JOBS
// Two threads of job 0. Job 1 starts as the holder.
#define READERS 2
// Slots are numbered from 1, and there is one for each job.
#define SLOTS 3

bool hooked = true, employed = true, queued, working, stopped
bool reading[READERS]
byte requests, chosen = 1, rounds, epoch
// In each address space. Only job 0 makes requests.
byte tag[JOBS]
bool spared[JOBS], pending
// In each slot.
bool used[SLOTS], protect[SLOTS]
byte faults[SLOTS]

// What reclaim finds.
#define is_spared(job) (spared[job] && protect[tag[job]])

// A hook is called under RCU, and only while it is registered.
inline enter_hook(me, called) { d_step { called = hooked; reading[me] = called } }

inline leave_hook(me) { reading[me] = false }

inline end_claim(job) {
	protect[tag[job]] = false
#ifndef BREAK_clear_holder
	spared[job] = false
#endif
	used[tag[job]] = false
	d_step {
		tag[job] = 0
#ifdef BREAK_keep_pending_bit
		pending = pending && job != 0
#endif
	}
}

inline take_requests(grant) {
	if
	:: atomic { requests > 0 -> assert(requests == 1 && pending); requests = 0 }
		if
		:: grant && tag[0] == 0
			if
			:: !used[1] && faults[1] == 0 -> free = 1
			:: !used[2] && faults[2] == 0 -> free = 2
			:: else -> free = 0
			fi
#ifdef BREAK_keep_count_of_faults
			faults[free] = 0
#endif
			used[free] = free != 0
			tag[0] = free
		:: else
		fi
		pending = false
	:: else
	fi
}

inline obey(job) {
	if
	:: tag[job] -> protect[tag[job]] = (chosen == job); spared[job] = (chosen == job)
	:: tag[job] && chosen != job -> end_claim(job)
	:: else
	fi
}

proctype thread(byte me) {
	bool called
	byte slot, began

	// fault_begin()
	enter_hook(me, called)
	slot = (called -> tag[0] : 0)
	if
	:: slot -> d_step { faults[slot]++; began = epoch }
	:: else
	fi
	leave_hook(me)

	// refault(). A job asks too, for a claim in another domain.
	enter_hook(me, called)
	if
	:: called
		if
#ifndef BREAK_test_and_set_pending
		:: atomic { !pending -> pending = true }
#else
		:: !pending -> pending = true
#endif
			requests++
			queued = employed
		:: else
		fi
	:: else
	fi
	leave_hook(me)

	// fault_end(), perhaps in the next registration.
	if
#ifndef BREAK_check_epoch
	:: atomic { slot && hooked && began == epoch -> assert(faults[slot] > 0); faults[slot]-- }
#else
	:: atomic { slot && (hooked || epoch) -> assert(faults[slot] > 0); faults[slot]-- }
#endif
	:: else
	fi
}

proctype worker() {
	byte free

end:	do
	:: atomic { queued -> queued = false; working = true }
		take_requests(true)
		if
		:: tag[0] -> chosen = 0
		:: tag[1] -> chosen = 1
		:: chosen = NOBODY
		fi
		obey(0)
		obey(1)
		assert(is_spared(0) == (chosen == 0) && is_spared(1) == (chosen == 1))
		if
		:: rounds < 1 -> rounds++; queued = employed
		:: else
		fi
		working = false
	od
}

proctype stop() {
	byte free

	hooked = false
#ifndef BREAK_wait_for_faults
	!reading[0]
	!reading[1]
#endif
	d_step { employed = false; queued = false }
#ifndef BREAK_wait_for_worker
	!working
#endif
	if
	:: tag[0] -> end_claim(0)
	:: else
	fi
	if
	:: tag[1] -> end_claim(1)
	:: else
	fi
	take_requests(false)
	stopped = true
	// The next registration has a table of its own.
	d_step { epoch++; faults[1] = 0; faults[2] = 0 }
}

init {
	atomic {
		// Job 0 may have a claim already, in which case the worker is due.
		if
		:: tag[0] = 1; used[1] = true; queued = true
		:: skip
		fi
		tag[1] = 2; used[2] = true; protect[2] = true; spared[1] = true
		run thread(0); run thread(1); run worker(); run stop()
	}
	timeout
	assert(stopped && !pending && requests == 0)
	assert(!spared[0] && !spared[1] && !tag[0] && !tag[1])
}
