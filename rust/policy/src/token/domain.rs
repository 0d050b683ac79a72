// SPDX-License-Identifier: GPL-2.0

//! Who holds one domain's token.

use super::{millis, percent, ratio, within, Job, Memory, Order, Pace, Params, Reason, Role, MS};
use core::cmp::Reverse;

/// Tokens are taken only this soon after reclaim has run,
const PRESSURE: u64 = 500 * MS;
/// and are returned after this long without reclaim, or this long without thrashing.
const NO_RECLAIM: u64 = 3_000 * MS;
const NO_THRASHING: u64 = 30_000 * MS;

/// Shares of the capacity. Jobs are admitted together up to the first, and stay together up to
/// the second. Beyond the third a sole holder gives pages like any other job.
const ADMIT_PERCENT: u64 = 88;
const CROWDED_PERCENT: u64 = 94;
const FULL_PERCENT: u64 = 97;
/// A footprint counts as at most this share of the capacity, until it is known better.
const DOUBT_PERCENT: u64 = 75;
/// A footprint beyond this share cannot fit. Until it has been walked, it includes
/// libraries that are charged elsewhere.
const OVERSIZE_PERCENT: u64 = 106;
/// An oversize job thrashes for this many times `self_reclaim_ms` before it is tried.
const TRIAL_PATIENCE: u64 = 2;
/// One guest may take this share of the room for guests.
const ONE_GUEST_PERCENT: u64 = 75;

/// One cgroup's or node's state.
#[derive(Clone, Copy, Debug, Default)]
pub struct Domain {
    reclaimed_at: Option<u64>,
    thrashed_at: Option<u64>,
}

impl Domain {
    /// Hands the token on where that is due, and leaves an order in every job.
    ///
    /// Each job must have observed its sample for `memory.now`. `report` is told of every
    /// hand-over, with the job's index.
    pub fn decide(
        &mut self,
        memory: &Memory,
        jobs: &mut [Job],
        params: &Params,
        report: &mut dyn FnMut(usize, Reason),
    ) {
        let now = memory.now;
        if memory.reclaimed {
            self.reclaimed_at = Some(now);
        }
        let pressed = within(self.reclaimed_at, now, PRESSURE);
        let needy = |job: &Job| job.is_thrashing() || (job.sample.priority > 0 && job.wants());
        if pressed && jobs.iter().any(needy) {
            self.thrashed_at = Some(now);
        }
        let short = within(self.reclaimed_at, now, NO_RECLAIM)
            && within(self.thrashed_at, now, NO_THRASHING);

        let mut round = Round {
            memory,
            jobs,
            params,
            report,
        };
        round.release(short);
        round.relieve_crowding();
        round.expire();
        if short {
            round.admit_guests();
        }
        if within(self.thrashed_at, now, PRESSURE) {
            round.displace();
            round.admit();
        }
        round.give_orders(pressed);
    }
}

/// One call to [`Domain::decide`].
struct Round<'a> {
    memory: &'a Memory,
    jobs: &'a mut [Job],
    params: &'a Params,
    report: &'a mut dyn FnMut(usize, Reason),
}

impl Round<'_> {
    fn with_role(&self, role: Role) -> impl Iterator<Item = (usize, &Job)> {
        let jobs = self.jobs.iter().enumerate();
        jobs.filter(move |(_, job)| job.role == role && !job.sample.is_last())
    }

    fn holders(&self) -> impl Iterator<Item = &Job> {
        self.with_role(Role::Holder).map(|(_, job)| job)
    }

    fn size_of(&self, role: Role) -> u64 {
        let sizes = self.with_role(role).map(|(_, job)| job.size());
        sizes.fold(0, u64::saturating_add)
    }

    fn protected(&self) -> u64 {
        self.size_of(Role::Holder)
            .saturating_add(self.size_of(Role::Guest))
    }

    fn share(&self, share: u64) -> u64 {
        percent(self.memory.capacity, share)
    }

    fn guest_room(&self) -> u64 {
        percent(self.memory.total, self.params.guest_percent)
    }

    fn is_light(&self, job: &Job) -> bool {
        !job.is_heavy() && job.footprint() < percent(self.guest_room(), ONE_GUEST_PERCENT)
    }

    fn is_oversize(&self, job: &Job) -> bool {
        job.footprint() > self.share(OVERSIZE_PERCENT)
    }

    fn is_overdue(&self, job: &Job) -> bool {
        job.waited() >= millis(self.params.hold_ms)
    }

    fn has_thrashed_long(&self, job: &Job) -> bool {
        job.waited() >= millis(self.params.self_reclaim_ms).saturating_mul(TRIAL_PATIENCE)
    }

    fn grant(&mut self, index: usize, role: Role, reason: Reason) {
        let doubtful = |job| self.is_oversize(job) && self.has_thrashed_long(job);
        let on_trial = self.jobs.get(index).is_some_and(doubtful);
        if let Some(job) = self.jobs.get_mut(index) {
            job.grant(role, on_trial);
            (self.report)(index, reason);
        }
    }

    fn revoke(&mut self, index: usize, reason: Reason) {
        let Some(job) = self.jobs.get_mut(index) else {
            return;
        };
        match reason {
            Reason::Crowded => job.note_crowded(),
            Reason::Expired => job.note_expired(self.params),
            Reason::SelfReclaim => job.note_unsuitable(self.params),
            _ => {}
        }
        job.revoke();
        (self.report)(index, reason);
    }

    /// Takes the token from those that have no more use for it.
    fn release(&mut self, short: bool) {
        for index in 0..self.jobs.len() {
            let Some(job) = self.jobs.get(index) else {
                break;
            };
            let reason = match job.role {
                Role::Contender => continue,
                _ if job.sample.exited => Reason::Exit,
                _ if job.sample.excluded => Reason::Cgroup,
                _ if !short => Reason::Calm,
                _ if job.is_idle(self.params) => Reason::Idle,
                Role::Guest if !self.is_light(job) => Reason::Crowded,
                _ => continue,
            };
            self.revoke(index, reason);
        }
    }

    /// Sheds protected jobs that no longer fit: the least preferred, and then the latest to come.
    fn relieve_crowding(&mut self) {
        let junior = |round: &Self, role| {
            let rank = |(_, job): &(usize, &Job)| (job.sample.priority, job.held());
            round.with_role(role).min_by_key(rank).map(|(i, _)| i)
        };
        while self.size_of(Role::Guest) > self.guest_room() {
            let Some(index) = junior(self, Role::Guest) else {
                break;
            };
            self.revoke(index, Reason::Crowded);
        }

        let mut overridden = self.memory.overridden;
        while self.holders().nth(1).is_some()
            && (overridden
                || self.protected() > self.share(CROWDED_PERCENT)
                || self.holders().count() as u64 > self.params.max_holders)
        {
            let Some(index) = junior(self, Role::Holder) else {
                break;
            };
            self.revoke(index, Reason::Crowded);
            overridden = false;
        }

        let full = overridden || self.protected() > self.share(FULL_PERCENT);
        for index in 0..self.jobs.len() {
            let (capacity, params) = (self.memory.capacity, self.params);
            let job = self.jobs.get_mut(index);
            let holder = job.filter(|job| job.role == Role::Holder);
            if holder.is_some_and(|job| job.reclaims_itself(full, capacity, params)) {
                self.revoke(index, Reason::SelfReclaim);
            }
        }
    }

    /// The jobs that could use the token.
    fn candidates(&self) -> impl Iterator<Item = (usize, &Job)> {
        self.with_role(Role::Contender)
            .filter(|(_, job)| job.wants() && !job.is_unsuitable() && job.is_awake(self.params))
    }

    /// Takes the token from one holder that has kept an equal or a better waiting for too long.
    fn expire(&mut self) {
        let expired = |(_, holder): &(usize, &Job)| {
            let limit = holder.hold_limit(self.params);
            holder.held() >= limit
                && self.candidates().any(|(_, job)| {
                    job.is_thrashing()
                        && job.waited() >= limit
                        && job.sample.priority >= holder.sample.priority
                })
        };
        // While a newcomer loads, nobody else could start to.
        let loading = self.holders().any(|job| !job.is_settled());
        let holders = self.with_role(Role::Holder);
        let senior = holders
            .filter(|(_, job)| !loading || !job.is_settled())
            .filter(expired)
            .max_by_key(|(_, job)| job.held());
        if let Some((index, _)) = senior {
            self.revoke(index, Reason::Expired);
        }
    }

    /// Protects small jobs that mostly sleep, which thrashers would otherwise strip between uses.
    fn admit_guests(&mut self) {
        let mut room = self.guest_room().saturating_sub(self.size_of(Role::Guest));
        for index in 0..self.jobs.len() {
            let Some(job) = self.jobs.get(index) else {
                break;
            };
            let need = job.need(u64::MAX);
            if job.role == Role::Contender
                && !job.sample.is_last()
                && job.wants()
                && self.is_light(job)
                && need <= room
            {
                room -= need;
                self.grant(index, Role::Guest, Reason::Small);
            }
        }
    }

    /// Who goes first; lower is sooner. Short of a better reason, it is the cheapest to load.
    fn rank(&self, job: &Job) -> impl Ord {
        let overdue = self.is_overdue(job).then(|| job.waited());
        (
            Reverse(job.sample.priority),
            job.is_resting(),
            Reverse(overdue),
            !job.sample.holds,
            self.is_oversize(job),
            job.missing(),
        )
    }

    /// A job that is resident shows itself only once a new holder has begun to push it out.
    /// Letting it finish first saves writing it out and reading it back.
    fn displace(&mut self) {
        let Some((index, holder)) = self.with_role(Role::Holder).next() else {
            return;
        };
        if holder.is_settled() || self.is_overdue(holder) || self.holders().nth(1).is_some() {
            return;
        }
        let best = self.candidates().min_by_key(|(_, job)| self.rank(job));
        let cheaper = best.filter(|(_, job)| {
            job.sample.priority == holder.sample.priority
                && !job.is_resting()
                && !self.is_oversize(job)
                && job.missing() < holder.missing() / 2
                && job.resident() > holder.resident()
        });
        if let Some((cheaper, _)) = cheaper {
            self.revoke(index, Reason::Displaced);
            self.grant(cheaper, Role::Holder, Reason::Thrashing);
        }
    }

    /// Much of an oversize job may be cold, which only a token can show. A trial that fails costs
    /// time, so it is made only in a shortage that has lasted for longer than the trial will.
    fn deserves_trial(&self, job: &Job) -> bool {
        let mut rivals = self.with_role(Role::Contender);
        let has_rival = rivals.any(|(_, other)| other.wants() && !core::ptr::eq(other, job));
        has_rival && (job.sample.priority > 0 || self.has_thrashed_long(job))
    }

    /// Why `job` may take the token now, if it may. Holders that it outranks do not count: they
    /// are crowded out as it grows.
    fn admission(&self, job: &Job) -> Option<Reason> {
        if self.holders().next().is_none() {
            let promising = !self.is_oversize(job) || self.deserves_trial(job);
            return promising.then_some(Reason::Thrashing);
        }
        let peers = || {
            self.holders()
                .filter(|holder| holder.sample.priority >= job.sample.priority)
        };
        if peers().next().is_none() {
            return Some(Reason::Priority);
        }
        // A holder's size is known only once it has loaded.
        if peers().any(Job::is_loading) || peers().count() as u64 >= self.params.max_holders {
            return None;
        }
        let taken = peers().map(Job::size).fold(0, u64::saturating_add);
        let needed = taken
            .saturating_add(self.size_of(Role::Guest))
            .saturating_add(job.need(self.share(DOUBT_PERCENT)));
        (needed <= self.share(ADMIT_PERCENT)).then_some(Reason::Fits)
    }

    /// Gives the token to at most one more job.
    fn admit(&mut self) {
        // Nobody is let into the room that is being cleared for a job whose turn has come.
        let first = self.candidates().min_by_key(|(_, job)| self.rank(job));
        let Some((first, next)) = first else {
            return;
        };
        let reserved = self.is_overdue(next);
        let admitted = self
            .candidates()
            .filter(|&(index, _)| !reserved || index == first)
            .filter_map(|(index, job)| Some((index, job, self.admission(job)?)))
            .min_by_key(|(_, job, _)| self.rank(job));
        if let Some((index, _, reason)) = admitted {
            self.grant(index, Role::Holder, reason);
        }
    }

    /// The highest priority among the holders, and how the jobs that wait for them are paced.
    fn pace(&self) -> Option<(i32, Pace)> {
        let priority = self.holders().map(|job| job.sample.priority).max()?;
        if self.params.waiter_percent >= 100 {
            return None;
        }
        let waiters = self.with_role(Role::Contender);
        let waiters = waiters.filter(|(_, job)| job.is_thrashing()).count() as u64;
        let stretch = ratio(
            waiters.saturating_mul(100 * 100),
            self.params.waiter_percent,
        );
        let stretch = u32::try_from(stretch).unwrap_or(u32::MAX);
        // Holders that load need the disk. One that runs needs only a CPU, and one on trial is not
        // worth leaving the disk idle for.
        let needs_disk = |job: &Job| job.is_loading() && !job.is_on_trial();
        let pace = match self.holders().all(needs_disk) {
            true => Pace::Elapsed(stretch),
            false => Pace::Cpu(stretch),
        };
        Some((priority, pace))
    }

    /// A job that will fit later gains little from each refault now. One that never will has to
    /// make them anyway, and best does so while the holders leave the disk idle.
    fn pace_for(&self, job: &Job, (priority, pace): (i32, Pace)) -> Option<Pace> {
        let never_fits = job.is_unsuitable() || self.is_oversize(job);
        let waits = job.role == Role::Contender
            && job.is_thrashing()
            && job.sample.priority <= priority
            && !(never_fits && matches!(pace, Pace::Cpu(_)));
        waits.then_some(pace)
    }

    /// Without recent reclaim there is room for everyone, and nobody is paced.
    fn give_orders(&mut self, pressed: bool) {
        let full = self.share(FULL_PERCENT);
        // After an override nothing else is left to take, whatever the sizes say.
        let fits = |size| size <= full && !self.memory.overridden;
        let (holders_fit, guests_fit) = (fits(self.protected()), fits(self.size_of(Role::Guest)));
        let pace = self.pace().filter(|_| pressed);
        let contended = self.holders().next().is_some();
        for index in 0..self.jobs.len() {
            let job = self.jobs.get(index);
            let pace = job.zip(pace).and_then(|(job, at)| self.pace_for(job, at));
            let Some(job) = self.jobs.get_mut(index) else {
                break;
            };
            let (protect, walk) = match job.role {
                Role::Contender if job.is_thrashing() || (contended && job.wants()) => {
                    (false, job.next_walk(self.params))
                }
                Role::Contender => (false, None),
                Role::Holder => (holders_fit, job.next_walk(self.params)),
                Role::Guest => (guests_fit, job.next_walk(self.params)),
            };
            job.order = Order {
                keep: job.is_worth_keeping(),
                protect,
                walk,
                pace,
            };
        }
    }
}
