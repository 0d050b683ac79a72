// SPDX-License-Identifier: GPL-2.0

//! The memory that bookkeeping takes, in all and for each user.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Each user counts in one account of either row, and owes at most the lesser of the two. The
/// lengths have no common factor, so users share both only if their IDs are 16,256 apart.
const ROWS: [usize; 2] = [127, 128];

/// A limit of which no user can take more than is left for the others: half of it at most.
pub struct Ledger {
    limit: usize,
    total: AtomicUsize,
    accounts: [AtomicUsize; ROWS[0] + ROWS[1]],
}

impl Ledger {
    /// `fixed` bytes are in use from the start, and are nobody's.
    pub fn new(limit: usize, fixed: usize) -> Self {
        Self {
            limit,
            total: AtomicUsize::new(fixed),
            accounts: core::array::from_fn(|_| AtomicUsize::new(0)),
        }
    }

    pub fn total(&self) -> usize {
        self.total.load(Relaxed)
    }

    fn accounts(&self, user: u32) -> impl Iterator<Item = &AtomicUsize> {
        let places = [user as usize % ROWS[0], ROWS[0] + user as usize % ROWS[1]];
        places.into_iter().filter_map(|at| self.accounts.get(at))
    }

    /// Counts `bytes` against a user, unless that is more than the user's share.
    pub fn charge(&self, user: u32, bytes: usize) -> bool {
        let owed = self.accounts(user).map(|account| account.load(Relaxed));
        let owed = owed.min().unwrap_or(0).saturating_add(bytes);
        let charged = self.total.fetch_update(Relaxed, Relaxed, |total| {
            let total = total.saturating_add(bytes);
            (total.saturating_add(owed) <= self.limit).then_some(total)
        });
        if charged.is_ok() {
            for account in self.accounts(user) {
                account.fetch_add(bytes, Relaxed);
            }
        }
        charged.is_ok()
    }

    /// Undoes a charge, or a part of one.
    pub fn refund(&self, user: u32, bytes: usize) {
        for account in self.accounts(user).chain([&self.total]) {
            account.fetch_sub(bytes, Relaxed);
        }
    }
}
