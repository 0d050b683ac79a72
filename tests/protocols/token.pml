// SPDX-License-Identifier: GPL-2.0
// Handing a token between two jobs while they fault, reclaim looks at them and the policy is
// switched off: token_request_claim(), token_consult(), token_skip_vma(), pagewise_token_stop().
//
// Nothing is used after it is freed. A request is never lost or made twice. After each round,
// reclaim spares the job that the policy chose and no other; after the stop, none.

#define JOBS 2
#define NOBODY JOBS
// Two threads of job 0, and reclaim. Job 1 starts as the holder.
#define READERS 3
#define RECLAIM 2

bool policy = true, policy_freed, queued, working, stopped
bool reading[READERS], pending
byte requests, chosen = 1, rounds
bool listed[JOBS], protect[JOBS], holder[JOBS], retired[JOBS], freed[JOBS]
byte refs[JOBS]
// The readers that may still see a job, for each call of kfree_rcu().
byte stale[JOBS]

inline rcu_read_lock(me) { reading[me] = true }

inline free_if_unseen(job) { freed[job] = retired[job] && stale[job] == 0 }

inline rcu_read_unlock(me) {
	d_step {
		reading[me] = false
		stale[0] = stale[0] & ~(1 << me)
		stale[1] = stale[1] & ~(1 << me)
		free_if_unseen(0)
		free_if_unseen(1)
	}
}

inline put_job(job) {
	d_step {
		assert(!freed[job] && refs[job] > 0)
		refs[job]--
		if
		:: refs[job] == 0
			retired[job] = true
#ifndef BREAK_grace_period
			stale[job] = reading[0] | reading[1] << 1 | reading[2] << 2
#endif
			free_if_unseen(job)
		:: else
		fi
	}
}

inline drop_claim(job) {
	protect[job] = false
#ifndef BREAK_clear_holder
	holder[job] = false
#endif
	listed[job] = false
	put_job(job)
}

inline take_requests(grant) {
	if
	:: atomic { requests > 0 -> assert(requests == 1); requests = 0 }
		if
		// A job that has gone would come back as a new object, which adds no new race.
		:: grant && !listed[0] && refs[0] == 0 && !retired[0]
			d_step { refs[0] = 1; listed[0] = true }
		:: else
		fi
		pending = false
	:: else
	fi
}

inline obey(job) {
	if
	:: listed[job] -> protect[job] = (chosen == job); holder[job] = protect[job]
	:: listed[job] && chosen != job -> drop_claim(job)
	:: else
	fi
}

proctype thread(byte me) {
	bool timed

	rcu_read_lock(me)
	if
	:: listed[0]
		d_step {
			assert(!freed[0])
#ifndef BREAK_reference_only_live_job
			timed = refs[0] > 0
#else
			timed = true
#endif
			refs[0] = refs[0] + timed
		}
	:: else
	fi
	rcu_read_unlock(me)

	rcu_read_lock(me)
	if
	:: !timed && policy
		if
#ifndef BREAK_test_and_set_pending
		:: atomic { !pending -> pending = true }
#else
		:: !pending -> pending = true
#endif
			requests++
			d_step { assert(!policy_freed); queued = true }
		:: else
		fi
	:: else
	fi
	rcu_read_unlock(me)

	if
	:: timed -> put_job(0)
	:: else
	fi
}

proctype worker() {
end:	do
	:: atomic { queued -> queued = false; working = true }
		if
		:: policy
			take_requests(true)
			if
			:: listed[0] -> chosen = 0
			:: listed[1] -> chosen = 1
			:: chosen = NOBODY
			fi
			assert(!policy_freed)
			obey(0)
			obey(1)
			assert(holder[0] == (chosen == 0) && holder[1] == (chosen == 1))
			if
			:: rounds < 1 -> rounds++; queued = true
			:: else
			fi
		:: else
		fi
		working = false
	od
}

proctype reclaim() {
	byte job
	bool late, spared

	select (job : 0 .. 1)
	late = stopped
	rcu_read_lock(RECLAIM)
	if
	:: holder[job]
		if
		:: listed[job] -> d_step { assert(!freed[job]); spared = protect[job] }
		:: else
		fi
	:: else
	fi
	rcu_read_unlock(RECLAIM)
	assert(!(late && spared))
}

proctype stop() {
	policy = false
#ifndef BREAK_wait_for_faults
	!reading[0]
	!reading[1]
#endif
#ifndef BREAK_wait_for_worker
	atomic { !working -> queued = false }
#endif
	policy_freed = true
	take_requests(false)
	if
	:: listed[0] -> drop_claim(0)
	:: else
	fi
	if
	:: listed[1] -> drop_claim(1)
	:: else
	fi
	stopped = true
}

init {
	atomic {
		listed[1] = true; protect[1] = true; holder[1] = true; refs[1] = 1
		run thread(0); run thread(1); run worker(); run reclaim(); run stop()
	}
	timeout
	assert(stopped && !pending && requests == 0 && !holder[0] && !holder[1])
	assert(refs[0] == 0 && refs[1] == 0 && freed[1])
}
