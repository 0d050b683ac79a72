// SPDX-License-Identifier: GPL-2.0

//! The processes being followed, and the memory that their bookkeeping takes.

use super::files::stats;
use crate::policy::amsqm::{Buckets, Ledger, Region, Slot, Space, BUCKETS};
use crate::sys::{machine, mm::Mm};
use core::mem::size_of;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use kernel::alloc::Flags;
use kernel::{new_spinlock, page::PAGE_SIZE, prelude::*, sync::SpinLock, types::ARef};

/// The size of a new process's slots. Sizes are powers of two, as the allocator's are.
const FIRST_BYTES: usize = 1024;
/// Bookkeeping takes at most this share of memory.
const LIMIT_PERMILLE: usize = 4;

/// What a search can ask of a process. Which buckets may hold one is known without their locks.
#[derive(Clone, Copy)]
pub(super) enum Hint {
    Any,
    Suspects,
    Cold,
}

type Slots = KVVec<Slot<Region>>;
type Chain = Option<KBox<Process>>;

pub(super) struct Process {
    mm: ARef<Mm>,
    /// Whose share of the bookkeeping it takes.
    user: u32,
    next: Chain,
    slot_bytes: usize,
    /// The region at which sampling goes on.
    pub(super) cursor: u64,
    pub(super) space: Space<Slots>,
}

impl Process {
    const BYTES: usize = size_of::<Self>().next_power_of_two();

    fn has(&self, hint: Hint) -> bool {
        match hint {
            Hint::Any => true,
            Hint::Suspects => self.space.has_suspects(),
            Hint::Cold => self.space.has_cold(),
        }
    }
}

fn members(chain: &Chain) -> impl Iterator<Item = &Process> {
    core::iter::successors(chain.as_deref(), |process| process.next.as_deref())
}

fn find<'a>(mut chain: &'a mut Chain, mm: &Mm) -> Option<&'a mut Process> {
    loop {
        let process = chain.as_deref_mut()?;
        if process.mm.id() == mm.id() {
            return Some(process);
        }
        chain = &mut process.next;
    }
}

fn push(chain: &mut Chain, mut process: KBox<Process>) {
    process.next = chain.take();
    *chain = Some(process);
}

fn pop(chain: &mut Chain) -> Option<KBox<Process>> {
    let mut process = chain.take()?;
    *chain = process.next.take();
    Some(process)
}

/// A bucket's lock, in a cache line of its own.
#[pin_data]
#[repr(align(64))]
struct Gate {
    /// Guards the chain and every process on it.
    #[pin]
    chain: SpinLock<Chain>,
    /// Taken before the lock by those who would rather go without than wait: faults and reclaim.
    /// So they come to the lock one at a time, and meet only the rare others there.
    taken: AtomicBool,
}

/// Another fault, or reclaim, is at the lock.
pub(super) struct Busy;

/// Whether a caller queues for a lock.
#[derive(Clone, Copy)]
pub(super) enum Wait {
    Yes,
    No,
}

impl Gate {
    fn pass<R>(&self, wait: Wait, action: impl FnOnce(&mut Chain) -> R) -> Result<R, Busy> {
        let hurried = matches!(wait, Wait::No);
        if hurried && self.taken.swap(true, Relaxed) {
            return Err(Busy);
        }
        let mut chain = self.chain.lock();
        let result = action(&mut chain);
        // Unlocking can preempt the task, which must not keep the others out meanwhile.
        if hurried {
            self.taken.store(false, Relaxed);
        }
        Ok(result)
    }
}

/// How to make room for a region.
#[derive(Clone, Copy)]
pub(super) struct Room<U> {
    /// Gives the user of an unknown process, if that is worth following.
    pub(super) admit: U,
    pub(super) flags: Flags,
    pub(super) wait: Wait,
}

type Bucket = Pin<KBox<Gate>>;

/// A hash table of processes by address space.
pub(super) struct Table {
    buckets: KVec<Bucket>,
    /// For each hint. A bucket can stay in one until it is next searched.
    hinted: [Buckets; 3],
    ledger: KBox<Ledger>,
}

impl Table {
    /// The rest of the policy's state takes `other_bytes`.
    pub(super) fn new(other_bytes: usize) -> Result<Self> {
        let mut buckets = KVec::with_capacity(BUCKETS, GFP_KERNEL)?;
        for _ in 0..BUCKETS {
            let gate = pin_init!(Gate {
                chain <- new_spinlock!(None, "pagewise_amsqm"),
                taken: AtomicBool::new(false),
            });
            buckets.push(KBox::pin_init(gate, GFP_KERNEL)?, GFP_KERNEL)?;
        }
        let limit = machine::pages() / 1000 * LIMIT_PERMILLE * PAGE_SIZE;
        let fixed = BUCKETS * (size_of::<Bucket>() + size_of::<Gate>()) + size_of::<Ledger>();
        let ledger = KBox::new(Ledger::new(limit, fixed + other_bytes), GFP_KERNEL)?;
        Ok(Self {
            buckets,
            hinted: Default::default(),
            ledger,
        })
    }

    pub(super) fn bytes(&self) -> usize {
        self.ledger.total()
    }

    pub(super) fn processes(&self) -> usize {
        let count = |bucket: &Bucket| members(&bucket.chain.lock()).count();
        self.buckets.iter().map(count).sum()
    }

    /// The index of a process's bucket.
    pub(super) fn place(mm: &Mm) -> usize {
        mm.id().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (usize::BITS - BUCKETS.ilog2())
    }

    fn bucket(&self, mm: &Mm) -> Option<&Bucket> {
        self.buckets.get(Self::place(mm))
    }

    fn hinted(&self, hint: Hint) -> &Buckets {
        let [any, suspects, cold] = &self.hinted;
        match hint {
            Hint::Any => any,
            Hint::Suspects => suspects,
            Hint::Cold => cold,
        }
    }

    /// Moves the first process of a bucket to its end, so that the others come before it.
    pub(super) fn rotate(&self, bucket: usize) {
        let Some(bucket) = self.buckets.get(bucket) else {
            return;
        };
        let mut chain = bucket.chain.lock();
        let first = pop(&mut chain);
        let mut end = &mut *chain;
        while let Some(process) = end {
            end = &mut process.next;
        }
        *end = first;
    }

    /// Runs `action` on a process that is being followed, under a spinlock.
    pub(super) fn with<R>(&self, mm: &Mm, action: impl FnOnce(&mut Process) -> R) -> Option<R> {
        self.visit(mm, Wait::Yes, action).ok()?
    }

    fn visit<R>(
        &self,
        mm: &Mm,
        wait: Wait,
        action: impl FnOnce(&mut Process) -> R,
    ) -> Result<Option<R>, Busy> {
        let bucket = self.bucket(mm).ok_or(Busy)?;
        bucket.pass(wait, |chain| {
            let process = find(chain, mm)?;
            let result = action(process);
            for hint in [Hint::Suspects, Hint::Cold] {
                if process.has(hint) {
                    self.hinted(hint).set(Self::place(mm), true);
                }
            }
            Some(result)
        })
    }

    /// Like [`Self::with`], but first makes room for one more region if it can.
    pub(super) fn with_room<R>(
        &self,
        mm: &Mm,
        room: Room<impl FnOnce() -> Option<u32>>,
        mut action: impl FnMut(&mut Process) -> R,
    ) -> Result<Option<R>, Busy> {
        let attempt = self.visit(mm, room.wait, |process| {
            match process.space.queues().is_full() {
                true => Err((process.user, process.slot_bytes)),
                false => Ok(action(process)),
            }
        })?;
        let made = match attempt {
            Some(Ok(result)) => return Ok(Some(result)),
            Some(Err((user, bytes))) => self.enlarge(mm, user, bytes * 2, room.flags),
            None => match (room.admit)() {
                Some(user) => self.add(mm, user, room.flags),
                None => return Ok(None),
            },
        };
        if made.is_err() {
            stats::untracked.inc();
        }
        self.visit(mm, room.wait, action)
    }

    /// Allocates slots, and charges a user for them and for `extra` bytes.
    fn slots(&self, user: u32, bytes: usize, extra: usize, flags: Flags) -> Result<Slots> {
        if !self.ledger.charge(user, bytes + extra) {
            return Err(ENOMEM);
        }
        let slots = bytes / size_of::<Slot<Region>>();
        Slots::from_elem(Slot::default(), slots, flags).map_err(|_| {
            self.ledger.refund(user, bytes + extra);
            ENOMEM
        })
    }

    fn enlarge(&self, mm: &Mm, user: u32, bytes: usize, flags: Flags) -> Result {
        let mut spare = Some(self.slots(user, bytes, 0, flags)?);
        let smaller = self.with(mm, |process| {
            // It may have been forgotten and found again since, as another user's.
            (process.user == user).then(|| {
                spare = spare.take().map(|larger| process.space.grow(larger));
                let smaller = process.slot_bytes.min(bytes);
                process.slot_bytes = process.slot_bytes.max(bytes);
                smaller
            })
        });
        self.ledger.refund(user, smaller.flatten().unwrap_or(bytes));
        Ok(())
    }

    #[inline(never)]
    fn add(&self, mm: &Mm, user: u32, flags: Flags) -> Result {
        let bucket = self.bucket(mm).ok_or(EINVAL)?;
        let process = Process {
            space: Space::new(self.slots(user, FIRST_BYTES, Process::BYTES, flags)?),
            mm: mm.into(),
            user,
            next: None,
            slot_bytes: FIRST_BYTES,
            cursor: 0,
        };
        let process = KBox::new(process, flags);
        let mut chain = bucket.chain.lock();
        if find(&mut chain, mm).is_none() {
            if let Ok(process) = process {
                self.hinted(Hint::Any).set(Self::place(mm), true);
                push(&mut chain, process);
                return Ok(());
            }
        }
        drop(chain);
        self.ledger.refund(user, FIRST_BYTES + Process::BYTES);
        Ok(process.map(drop)?)
    }

    /// The first process in a bucket, from `*position` on, that has the hint and is `wanted`.
    /// Processes that come and go meanwhile may make a scan skip or repeat one.
    fn next_in(
        &self,
        (bucket, position): (usize, &mut usize),
        (hint, wait): (Hint, Wait),
        wanted: impl Fn(&Mm) -> bool,
    ) -> Option<ARef<Mm>> {
        let search = |chain: &mut Chain| {
            let mut rest = members(chain).enumerate().skip(*position);
            match rest.find(|(_, process)| process.has(hint) && wanted(&process.mm)) {
                Some((index, process)) => {
                    *position = index + 1;
                    Some(process.mm.clone())
                }
                None => {
                    let any = members(chain).any(|process| process.has(hint));
                    self.hinted(hint).set(bucket, any);
                    None
                }
            }
        };
        self.buckets.get(bucket)?.pass(wait, search).ok()?
    }

    /// The processes that [`Self::next_in`] finds in every bucket, starting with `first`.
    pub(super) fn scan<'a>(
        &'a self,
        first: usize,
        search: (Hint, Wait),
        wanted: impl Fn(&Mm) -> bool + Copy + 'a,
    ) -> impl Iterator<Item = ARef<Mm>> + 'a {
        self.hinted(search.0).round(first).flat_map(move |bucket| {
            let mut position = 0;
            core::iter::from_fn(move || self.next_in((bucket, &mut position), search, wanted))
        })
    }

    /// Forgets the processes that are not to be kept, and frees them outside the locks.
    pub(super) fn retain(&self, keep: impl Fn(&Mm) -> bool) {
        for bucket in &self.buckets {
            let mut gone = None;
            let mut chain = bucket.chain.lock();
            if members(&chain).any(|process| !keep(&process.mm)) {
                let mut all = chain.take();
                while let Some(process) = pop(&mut all) {
                    let kept = keep(&process.mm);
                    push(if kept { &mut chain } else { &mut gone }, process);
                }
            }
            drop(chain);
            while let Some(process) = pop(&mut gone) {
                let bytes = process.slot_bytes + Process::BYTES;
                self.ledger.refund(process.user, bytes);
            }
        }
    }
}

impl Drop for Table {
    /// Dropping a chain whole would recurse once for each process on it.
    fn drop(&mut self) {
        self.retain(|_| false);
    }
}
