// SPDX-License-Identifier: GPL-2.0

//! What can be learnt about one job from its samples.

use super::{millis, percent, ratio, within, Order, Params, Role, Sample, Walk, MS};

/// Stall beyond `thrash_percent` that makes a job a thrasher, and the most that is remembered.
const THRASH_STALL: u64 = 12 * MS;
const MAX_STALL: u64 = 40 * MS;
const MAX_CHURN: u64 = 20 * MS;
/// What a refaulted page costs the disk and the CPU, even if readahead hides that from the fault.
const LEAST_PRICE: u64 = 16_000;
/// Loading is taken to last at most this long for each page gained, whatever else stalls the job.
const HIGHEST_PRICE: u64 = 20 * MS;
/// A job wants memory for this long after a refault, and is remembered for this long.
const WANTS: u64 = 1_000 * MS;
const REMEMBERED: u64 = 5_000 * MS;
/// A small job that has run this much longer than it has slept is no guest.
const HEAVY: u64 = 100 * MS;
/// Guests and preferred jobs may sleep this many times `idle_ms`.
const LONG_SLEEP: u64 = 10;
/// However slowly a holder loads, it keeps others waiting at most this many times `hold_ms`.
const LONGEST_HOLD: u64 = 30;
/// A guest hardly runs, so its pages are also aged after this many times `cold_ms` by the clock.
const GUEST_AGEING: u64 = 40;
/// The time between walks, and what each page adds to it: walking takes about 1% of a CPU.
const WALK_PERIOD: u64 = 100 * MS;
const WALK_PERIOD_PER_PAGE: u64 = 8_000;
/// A job that is not protected is walked this many times less often.
const CONTENDER_WALKS: u64 = 10;
/// A holder on trial may reclaim from itself for this share of `self_reclaim_ms`.
const TRIAL_STRAIN_PERCENT: u64 = 5;
/// The penalty for not fitting doubles at most this many times.
const MAX_STRIKES: u32 = 6;

/// A leaky bucket of time.
#[derive(Clone, Copy, Debug, Default)]
struct Level(u64);

impl Level {
    fn flow(&mut self, gain: u64, loss: u64, limit: u64) {
        self.0 = self.0.saturating_add(gain).saturating_sub(loss).min(limit);
    }
}

/// One spell of protection. A contender's has only the time of its last walk.
#[derive(Clone, Copy, Debug, Default)]
struct Tenure {
    since: u64,
    /// It took the token after long thrashing, although it looked too large.
    on_trial: bool,
    /// It has stopped thrashing at least once.
    settled: bool,
    /// The time for which it grew until then.
    load: u64,
    /// Its largest resident size until then, and when it reached that.
    peak: u64,
    peak_at: u64,
    /// Its stall and refaults, which give the price of a page.
    stall: u64,
    refaults: u64,
    /// Refaults since it last was not thrashing.
    streak: u64,
    /// Time for which it has thrashed with no other job's pages to take.
    strain: Level,
    full_at: Option<u64>,
    /// Time for which it has run with no fault outstanding, since its pages were last aged.
    run: u64,
    aged_at: u64,
    aged: bool,
    walked_at: Option<u64>,
    /// Its resident size when the last walk of this tenure finished.
    resident_at_walk: Option<u64>,
}

/// A job's state in one domain.
#[derive(Clone, Copy, Debug, Default)]
pub struct Job {
    pub(super) role: Role,
    pub(super) order: Order,
    pub(super) sample: Sample,
    now: u64,
    /// The time since the sample before.
    interval: u64,
    refaulted_at: Option<u64>,
    active_at: Option<u64>,
    /// Time in faults, beyond the share that is allowed.
    stall: Level,
    /// The least price of its refaults, beyond that share of its own running time.
    churn: Level,
    thrashing: bool,
    /// Sleep less work. Work includes faults.
    sleep: Level,
    /// Running less sleep. Faults count as neither.
    run: Level,
    heavy: bool,
    peak_file: u64,
    /// Resident pages that belong to other domains, such as shared libraries.
    foreign: u64,
    /// What it is known to need, from being crowded out.
    outgrew: u64,
    /// When it began to thrash without a token, unless it has since loaded with one.
    waiting_since: Option<u64>,
    /// It cannot have the token until then,
    unsuitable_until: u64,
    /// or not while another job wants it.
    resting_until: u64,
    strikes: u32,
    tenure: Tenure,
}

impl Job {
    /// A job that has just refaulted.
    pub fn new(sample: &Sample, now: u64) -> Self {
        Self {
            sample: *sample,
            now,
            refaulted_at: Some(now),
            active_at: Some(now),
            peak_file: sample.file,
            ..Self::default()
        }
    }

    /// Takes in a new sample.
    pub fn observe(&mut self, sample: &Sample, now: u64, params: &Params) {
        let last = core::mem::replace(&mut self.sample, *sample);
        let interval = now.saturating_sub(self.now);
        let cpu = sample.cpu.saturating_sub(last.cpu);
        let stall = sample.stall.saturating_sub(last.stall);
        let refaults = sample.refaults.saturating_sub(last.refaults);
        self.now = now;
        self.interval = interval;
        self.peak_file = self.peak_file.max(sample.file);

        // A fault's time is reported when it ends, which can be several samples later.
        let stuck = sample.blocked && cpu == 0 && self.thrashing;
        let stalled = if stuck { stall.max(interval) } else { stall };
        // Stall is summed over threads, and so must be the time of which it is a share.
        let elapsed = interval.max(cpu);
        let own = if sample.running || sample.blocked {
            cpu
        } else {
            elapsed
        };
        if refaults > 0 {
            self.refaulted_at = Some(now);
        }
        let allowed = |time| percent(time, params.thrash_percent);
        self.stall.flow(stalled, allowed(elapsed), MAX_STALL);
        let price = refaults.saturating_mul(LEAST_PRICE);
        self.churn.flow(price, allowed(own), MAX_CHURN);
        let threshold = if self.thrashing { 1 } else { THRASH_STALL };
        self.thrashing = self.stall.0.max(self.churn.0) >= threshold && self.wants();

        let worked = if sample.running || sample.blocked {
            interval
        } else {
            cpu.saturating_add(stall).min(interval)
        };
        let slept = interval - worked;
        let ran = cpu.min(interval).min(elapsed.saturating_sub(stalled));
        if worked > 0 {
            self.active_at = Some(now);
        }
        // A delay is reported when it starts, and the job seems asleep for the rest of it.
        let slept = if self.thrashing { 0 } else { slept };
        self.sleep.flow(slept, worked, self.sleep_limit(params));
        let competed = if sample.running { interval } else { ran };
        self.run.flow(competed, slept, HEAVY);
        self.heavy = self.run.0 >= if self.heavy { 1 } else { HEAVY };

        // The walk ended just after the last sample.
        let walked = (sample.walks != last.walks).then(|| last.anon.saturating_add(last.file));
        if let Some(resident) = walked.filter(|_| !self.tenure.aged) {
            self.foreign = resident.saturating_sub(sample.warm);
        }

        if self.role == Role::Contender {
            if self.thrashing {
                self.waiting_since.get_or_insert(now);
            } else if !self.wants() {
                self.waiting_since = None;
            }
            return;
        }
        let resident = self.resident();
        let tenure = &mut self.tenure;
        tenure.stall = tenure.stall.saturating_add(stall);
        tenure.refaults = tenure.refaults.saturating_add(refaults);
        tenure.run = tenure.run.saturating_add(ran);
        tenure.resident_at_walk = walked.or(tenure.resident_at_walk);
        // A holder that stalls without growing is not loading, and earns no longer hold.
        if !tenure.settled && resident > tenure.peak {
            let longest = (resident - tenure.peak).saturating_mul(HIGHEST_PRICE);
            let spent = now.saturating_sub(tenure.peak_at).min(longest);
            tenure.load = tenure.load.saturating_add(spent);
            (tenure.peak, tenure.peak_at) = (resident, now);
        }
        if self.thrashing {
            tenure.streak = tenure.streak.saturating_add(refaults);
        } else if self.stall.0 == 0 && now.saturating_sub(tenure.since) >= MAX_STALL {
            tenure.streak = 0;
            tenure.settled = true;
            self.waiting_since = None;
        }
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn order(&self) -> Order {
        self.order
    }

    /// The pages that protecting it keeps from reclaim.
    pub fn size(&self) -> u64 {
        let resident = self.resident();
        match self.tenure.resident_at_walk {
            Some(then) => (self.sample.warm)
                .saturating_add(resident.saturating_sub(then))
                .min(resident),
            None => resident.saturating_sub(self.foreign),
        }
    }

    /// How long it has been protected.
    pub fn held(&self) -> u64 {
        match self.role {
            Role::Contender => 0,
            _ => self.now.saturating_sub(self.tenure.since),
        }
    }

    /// How long it has thrashed without getting to load.
    pub fn waited(&self) -> u64 {
        self.waiting_since
            .map_or(0, |since| self.now.saturating_sub(since))
    }

    pub fn is_thrashing(&self) -> bool {
        self.thrashing
    }

    /// It has shown that it does not fit even alone.
    pub fn is_unsuitable(&self) -> bool {
        self.now < self.unsuitable_until
    }

    pub(super) fn resident(&self) -> u64 {
        self.sample.anon.saturating_add(self.sample.file)
    }

    /// The pages that reclaim has taken from it. Those of files leave no count, only a peak.
    pub(super) fn missing(&self) -> u64 {
        let file = self.peak_file.saturating_sub(self.sample.file);
        self.sample.swapped.saturating_add(file)
    }

    /// The most that it could want back.
    pub(super) fn footprint(&self) -> u64 {
        let own = self.resident().saturating_sub(self.foreign);
        own.saturating_add(self.missing())
    }

    /// The room to find before it joins other holders. Much of a large footprint may be cold, so
    /// until it is known better, it counts as no more than `doubt`.
    pub(super) fn need(&self, doubt: u64) -> u64 {
        self.footprint().min(doubt).max(self.outgrew)
    }

    pub(super) fn wants(&self) -> bool {
        within(self.refaulted_at, self.now, WANTS)
    }

    pub(super) fn is_heavy(&self) -> bool {
        self.heavy
    }

    pub(super) fn is_resting(&self) -> bool {
        self.now < self.resting_until
    }

    pub(super) fn is_settled(&self) -> bool {
        self.tenure.settled
    }

    /// It has yet to show that the pages which it uses fit.
    pub(super) fn is_on_trial(&self) -> bool {
        self.tenure.on_trial && !self.tenure.settled
    }

    /// It is protected, and is still reading its pages back or is doing so again.
    pub(super) fn is_loading(&self) -> bool {
        !self.tenure.settled || self.thrashing
    }

    /// It works for long enough to make use of a token.
    pub(super) fn is_awake(&self, params: &Params) -> bool {
        self.sample.priority > 0 || self.sleep.0 <= millis(params.idle_ms) / 2
    }

    /// A holder may sleep for as long as loading it again would take.
    fn sleep_limit(&self, params: &Params) -> u64 {
        let least = millis(params.idle_ms);
        let most = least.saturating_mul(LONG_SLEEP);
        self.tenure.load.max(least).min(most)
    }

    pub(super) fn is_idle(&self, params: &Params) -> bool {
        if self.role == Role::Guest || self.sample.priority > 0 {
            let limit = millis(params.idle_ms).saturating_mul(LONG_SLEEP);
            return !within(self.active_at, self.now, limit);
        }
        self.sleep.0 >= self.sleep_limit(params)
    }

    /// How long it may keep another job waiting. Every hand-over costs about one load.
    pub(super) fn hold_limit(&self, params: &Params) -> u64 {
        let least = millis(params.hold_ms);
        let earned = self.tenure.load.saturating_mul(params.hold_factor);
        earned.max(least).min(least.saturating_mul(LONGEST_HOLD))
    }

    /// Notes whether the holder has nobody's pages to take but its own, and says whether it has
    /// thrashed like that for too long.
    pub(super) fn reclaims_itself(&mut self, full: bool, capacity: u64, params: &Params) -> bool {
        let limit = millis(params.self_reclaim_ms);
        // The thrashing before a trial has left it no cold pages, so waiting would show nothing.
        let patience = match self.is_on_trial() {
            true => percent(limit, TRIAL_STRAIN_PERCENT),
            false => limit,
        };
        let size = self.size();
        let tenure = &mut self.tenure;
        if full {
            tenure.full_at = Some(self.now);
        }
        if self.thrashing && within(tenure.full_at, self.now, limit / 2) {
            tenure.strain.flow(self.interval, 0, limit);
        } else {
            tenure.strain.flow(0, self.interval, limit);
        }
        // Whatever takes its pages, such as an inner cgroup's limit, the token is not helping.
        let futile = tenure.streak > size.max(capacity / 4).saturating_mul(3);
        tenure.strain.0 >= patience || futile
    }

    pub(super) fn grant(&mut self, role: Role, on_trial: bool) {
        self.role = role;
        self.sleep = Level(0);
        self.tenure = Tenure {
            since: self.now,
            on_trial,
            aged_at: self.now,
            peak: self.resident(),
            peak_at: self.now,
            ..Tenure::default()
        };
    }

    pub(super) fn revoke(&mut self) {
        self.role = Role::Contender;
        self.tenure = Tenure::default();
    }

    /// It needs more than the room that it had.
    pub(super) fn note_crowded(&mut self) {
        self.outgrew = percent(self.size(), 125);
    }

    pub(super) fn note_expired(&mut self, params: &Params) {
        self.resting_until = self.now.saturating_add(millis(params.unsuitable_ms));
        self.waiting_since = None;
    }

    pub(super) fn note_unsuitable(&mut self, params: &Params) {
        let penalty = millis(params.unsuitable_ms).saturating_mul(1 << self.strikes);
        self.unsuitable_until = self.now.saturating_add(penalty);
        self.strikes = (self.strikes + 1).min(MAX_STRIKES);
        self.waiting_since = None;
    }

    pub(super) fn is_worth_keeping(&self) -> bool {
        let recent = within(self.refaulted_at, self.now, REMEMBERED);
        !self.sample.is_last() && (recent || self.role != Role::Contender)
    }

    /// The walk that is due.
    ///
    /// Pages age by the time for which the job has run with no fault outstanding, so waiting never
    /// makes them cold. One step lasts at least as long as reading them all back would, which
    /// bounds what a wrong verdict can cost.
    pub(super) fn next_walk(&mut self, params: &Params) -> Option<Walk> {
        let pages = self.resident();
        let tenure = &mut self.tenure;
        let period = WALK_PERIOD.max(pages.saturating_mul(WALK_PERIOD_PER_PAGE));
        let contends = self.role == Role::Contender;
        let period = period.saturating_mul(if contends { CONTENDER_WALKS } else { 1 });
        if within(tenure.walked_at, self.now, period) {
            return None;
        }
        tenure.walked_at = Some(self.now);

        // Threads wait side by side, and a handful of refaults says little about their price.
        let stall = tenure.stall.min(self.now.saturating_sub(tenure.since));
        let price = ratio(stall, tenure.refaults.max(pages / 8));
        let least = millis(params.cold_ms);
        let overdue = self.role == Role::Guest
            && self.now.saturating_sub(tenure.aged_at) >= least.saturating_mul(GUEST_AGEING);
        if contends || (tenure.run < price.saturating_mul(pages).max(least) && !overdue) {
            return Some(Walk::Count);
        }
        tenure.run = 0;
        tenure.aged = true;
        tenure.aged_at = self.now;
        Some(Walk::Age)
    }
}
