// SPDX-License-Identifier: GPL-2.0

//! Token-ordered LRU (Jiang and Zhang, 2005): which jobs reclaim should pass over.
//!
//! A [`Domain`] is shown its [`Memory`] and a [`Sample`] of each [`Job`] at short intervals, and
//! leaves an [`Order`] in each job. Times are in nanoseconds and sizes in pages.

mod domain;
pub mod faults;
mod job;
pub mod room;
#[cfg(test)]
mod tests;
pub mod turn;

pub use domain::Domain;
pub use job::Job;

/// A millisecond.
pub const MS: u64 = 1_000_000;

/// The tunables.
#[derive(Clone, Copy, Debug)]
pub struct Params {
    /// A job thrashes when faults stall it for more than this share of the time.
    pub thrash_percent: u64,
    /// The most jobs that hold a domain's token at once, guests apart.
    pub max_holders: u64,
    /// A holder may keep others waiting for this long,
    pub hold_ms: u64,
    /// or for this many times as long as it took to load, if that is longer.
    pub hold_factor: u64,
    /// A holder loses the token after reclaiming from itself for this long.
    pub self_reclaim_ms: u64,
    /// How long a job is then unsuitable.
    pub unsuitable_ms: u64,
    /// A holder loses the token after sleeping this much longer than it has worked.
    pub idle_ms: u64,
    /// A holder's pages are aged after it has run for at least this long.
    pub cold_ms: u64,
    /// The share of the domain that is set aside for guests.
    pub guest_percent: u64,
    /// The share of time that the waiters' refaults may take from the holders.
    pub waiter_percent: u64,
    /// The longest single delay of a waiter.
    pub max_delay_ms: u32,
}

impl Params {
    pub const DEFAULT: Self = Self {
        thrash_percent: 40,
        max_holders: 512,
        hold_ms: 10_000,
        hold_factor: 16,
        self_reclaim_ms: 500,
        unsuitable_ms: 5_000,
        idle_ms: 200,
        cold_ms: 250,
        guest_percent: 20,
        waiter_percent: 15,
        max_delay_ms: 50,
    };
}

/// A domain's memory at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Memory {
    pub now: u64,
    /// What processes and the page cache can occupy.
    pub total: u64,
    /// The part of that which reclaim can pass from one job to another.
    pub capacity: u64,
    /// Reclaim has run since the last sample.
    pub reclaimed: bool,
    /// Reclaim has had to take protected pages since the last sample.
    pub overridden: bool,
}

/// A job at one moment. `refaults`, `stall`, `cpu` and `walks` are running totals.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    /// Higher is preferred; 0 is ordinary.
    pub priority: i32,
    /// Resident anonymous pages that reclaim could take.
    pub anon: u64,
    pub swapped: u64,
    /// Mapped pages of files.
    pub file: u64,
    pub refaults: u64,
    /// Time in slow faults and in the delays after them.
    pub stall: u64,
    pub cpu: u64,
    /// Walks of its page tables that have finished.
    pub walks: u64,
    /// Pages in this domain that the last walk did not find cold.
    pub warm: u64,
    /// It is runnable, with no fault outstanding.
    pub running: bool,
    /// It is in a fault, or waits for a device.
    pub blocked: bool,
    /// It is protected in this domain or another.
    pub holds: bool,
    pub exited: bool,
    /// Its cgroup has opted out of the policy.
    pub excluded: bool,
}

impl Sample {
    /// No sample of the job follows this one.
    pub fn is_last(&self) -> bool {
        self.exited || self.excluded
    }
}

/// A job's standing in its domain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// It has no token.
    #[default]
    Contender,
    /// It holds the token, and others wait for it.
    Holder,
    /// It is small and mostly asleep, and is protected without keeping anyone waiting.
    Guest,
}

/// A walk of a job's page tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Walk {
    /// Count its warm pages.
    Count,
    /// Also mark as cold those that it has stopped using.
    Age,
}

/// How a job's refaults are spaced out: each is stretched to this percentage of a cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Of its CPU time, if another task wants that CPU.
    Cpu(u32),
    /// Of its elapsed time.
    Elapsed(u32),
}

/// What to do with a job until its next sample.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Order {
    /// Go on sampling it.
    pub keep: bool,
    /// Reclaim passes over its warm pages.
    pub protect: bool,
    pub walk: Option<Walk>,
    pub pace: Option<Pace>,
}

/// Why a token changed hands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// Taken, as the first holder.
    Thrashing,
    /// Taken, as it fits beside the other holders.
    Fits,
    /// Taken, as it outranks the holders.
    Priority,
    /// Taken, as a guest.
    Small,
    /// Lost by exit or exec.
    Exit,
    /// Lost by sleeping.
    Idle,
    /// Lost by keeping others waiting for too long.
    Expired,
    /// Lost by not fitting even alone.
    SelfReclaim,
    /// Lost as the protected jobs no longer fit together.
    Crowded,
    /// Lost, before it had loaded, to a job that was nearly resident.
    Displaced,
    /// Lost as the shortage is over.
    Calm,
    /// Lost as its cgroup has opted out.
    Cgroup,
}

impl Reason {
    /// Whether the job took a token rather than lost one.
    pub fn is_grant(self) -> bool {
        matches!(
            self,
            Self::Thrashing | Self::Fits | Self::Priority | Self::Small
        )
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Thrashing => "thrashing",
            Self::Fits => "fits",
            Self::Priority => "priority",
            Self::Small => "small",
            Self::Exit => "exit",
            Self::Idle => "idle",
            Self::Expired => "expired",
            Self::SelfReclaim => "self_reclaim",
            Self::Crowded => "crowded",
            Self::Displaced => "displaced",
            Self::Calm => "calm",
            Self::Cgroup => "cgroup",
        }
    }
}

fn percent(amount: u64, share: u64) -> u64 {
    amount.saturating_mul(share) / 100
}

/// A divisor of 0 counts as 1.
fn ratio(amount: u64, divisor: u64) -> u64 {
    amount.checked_div(divisor).unwrap_or(amount)
}

fn millis(count: u64) -> u64 {
    count.saturating_mul(MS)
}

/// Whether `then` happened, and less than `span` before `now`.
fn within(then: Option<u64>, now: u64, span: u64) -> bool {
    then.is_some_and(|then| now.saturating_sub(then) < span)
}
