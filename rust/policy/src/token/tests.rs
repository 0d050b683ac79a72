// SPDX-License-Identifier: GPL-2.0

//! The rules, on a toy machine whose jobs thrash until they are protected and have loaded.

use super::*;
use proptest::prelude::*;
use proptest::test_runner::{RngAlgorithm, TestRng, TestRunner};

const CAPACITY: u64 = 10_000;
const TICK: u64 = 10 * MS;
const PAGES_PER_TICK: u64 = 200;

#[derive(Clone, Copy, PartialEq)]
enum Habit {
    Computes,
    /// Wakes for a moment in every tick.
    Serves,
    Sleeps,
    /// Is always in a slow fault, and loses each page that it reads back.
    Stalls,
}

struct Machine {
    params: Params,
    memory: Memory,
    domain: Domain,
    jobs: Vec<Job>,
    samples: Vec<Sample>,
    habits: Vec<Habit>,
    events: Vec<(usize, Reason)>,
}

impl Machine {
    /// Jobs of these sizes, each with half of its pages in swap.
    fn new(sizes: &[u64]) -> Self {
        let mut machine = Self {
            params: Params::DEFAULT,
            memory: Memory {
                now: 1_000 * MS,
                total: CAPACITY,
                capacity: CAPACITY,
                reclaimed: true,
                overridden: false,
            },
            domain: Domain::default(),
            jobs: Vec::new(),
            samples: Vec::new(),
            habits: Vec::new(),
            events: Vec::new(),
        };
        for size in sizes {
            machine.add(size / 2, size - size / 2, Habit::Computes);
        }
        machine
    }

    fn add(&mut self, anon: u64, swapped: u64, habit: Habit) -> usize {
        let sample = Sample {
            anon,
            swapped,
            ..Sample::default()
        };
        self.jobs.push(Job::new(&sample, self.memory.now));
        self.samples.push(sample);
        self.habits.push(habit);
        self.jobs.len() - 1
    }

    fn advance(&mut self, index: usize) {
        let (order, sample) = (self.jobs[index].order(), &mut self.samples[index]);
        let habit = self.habits[index];
        let faults = sample.swapped > 0 && habit != Habit::Sleeps;
        sample.blocked = faults;
        sample.running = !faults && habit == Habit::Computes;
        if habit == Habit::Stalls {
            sample.refaults += 1;
            sample.stall += TICK;
        } else if faults {
            let pages = sample.swapped.min(PAGES_PER_TICK);
            sample.refaults += pages;
            sample.stall += TICK * 9 / 10;
            sample.cpu += TICK / 10;
            if order.protect {
                sample.swapped -= pages;
                sample.anon += pages;
            }
        } else if habit != Habit::Sleeps {
            sample.cpu += if sample.running { TICK } else { TICK / 100 };
        }
        if order.walk.is_some() {
            sample.walks += 1;
            sample.warm = sample.anon;
        }
    }

    fn tick(&mut self) {
        self.memory.now += TICK;
        for index in 0..self.jobs.len() {
            self.advance(index);
            self.jobs[index].observe(&self.samples[index], self.memory.now, &self.params);
        }
        let report = &mut |index, reason| self.events.push((index, reason));
        (self.domain).decide(&self.memory, &mut self.jobs, &self.params, report);
        // The pages of a job that has lost the token go to the others.
        for (job, sample) in self.jobs.iter().zip(&mut self.samples) {
            if job.role() == Role::Contender && sample.swapped == 0 {
                sample.swapped = sample.anon / 2;
                sample.anon -= sample.swapped;
            }
        }
    }

    fn run(&mut self, ms: u64) -> &mut Self {
        (0..ms * MS / TICK).for_each(|_| self.tick());
        self
    }

    /// The hand-overs since the last call.
    fn events(&mut self) -> Vec<(usize, Reason)> {
        std::mem::take(&mut self.events)
    }

    /// How many times a job's pages are aged in the next `ms`.
    fn ageings(&mut self, index: usize, ms: u64) -> usize {
        let aged = |_: &u64| self.run(10).jobs[index].order().walk == Some(Walk::Age);
        (0..ms / 10).filter(aged).count()
    }
}

#[test]
fn the_job_that_is_cheapest_to_load_takes_the_token_and_keeps_it() {
    let mut machine = Machine::new(&[7_000, 6_500]);
    assert_eq!(machine.run(5_000).events(), [(1, Reason::Thrashing)]);
    assert!(machine.jobs[1].order().protect && !machine.jobs[0].order().protect);
}

#[test]
fn nothing_happens_without_reclaim() {
    let mut machine = Machine::new(&[7_000, 6_500]);
    machine.memory.reclaimed = false;
    assert_eq!(machine.run(1_000).events(), []);
    assert_eq!(machine.jobs[0].order().pace, None);
}

#[test]
fn a_few_refaults_are_not_thrashing() {
    assert!(!thrashes_with(10, TICK / 4, TICK / 2));
}

/// Whether a job thrashes after a second in which every tick adds this much to its totals.
fn thrashes_with(refaults: u64, stall: u64, cpu: u64) -> bool {
    let mut sample = Sample {
        running: true,
        ..Sample::default()
    };
    let mut job = Job::new(&sample, 0);
    for tick in 1..=100 {
        sample.refaults += refaults;
        sample.stall += stall;
        sample.cpu += cpu;
        job.observe(&sample, tick * TICK, &Params::DEFAULT);
    }
    job.is_thrashing()
}

#[test]
fn refaults_that_readahead_hides_are_thrashing_however_small_the_share_of_the_cpu() {
    assert!(thrashes_with(300, TICK / 10, TICK / 2));
    assert!(thrashes_with(75, TICK / 40, TICK / 8));
    assert!(!thrashes_with(50, TICK / 10, TICK / 2));
}

#[test]
fn many_threads_that_each_stall_a_little_are_not_thrashing() {
    assert!(!thrashes_with(64, 64 * TICK / 100, 63 * TICK));
    assert!(thrashes_with(640, 48 * TICK, 16 * TICK));
}

#[test]
fn a_holder_that_never_settles_earns_no_longer_hold() {
    let mut machine = Machine::new(&[6_500, 7_000]);
    machine.habits[0] = Habit::Stalls;
    assert_eq!(machine.run(9_900).events(), [(0, Reason::Thrashing)]);
    assert_eq!(machine.run(300).events()[0], (0, Reason::Expired));
}

#[test]
fn a_job_whose_cgroup_opts_out_loses_the_token() {
    let mut machine = Machine::new(&[6_500, 7_000]);
    machine.run(1_000).events();
    machine.samples[0].excluded = true;
    let events = machine.run(10).events();
    assert_eq!(events, [(0, Reason::Cgroup), (1, Reason::Thrashing)]);
    assert!(!machine.jobs[0].order().keep);
}

#[test]
fn waiters_yield_the_disk_to_a_loading_holder_and_the_cpu_to_a_running_one() {
    let mut machine = Machine::new(&[6_500, 7_000, 7_000]);
    machine.params.waiter_percent = 25;
    let pace = |machine: &mut Machine| machine.jobs[1].order().pace;
    assert_eq!(pace(machine.run(100)), Some(Pace::Elapsed(800)));
    assert_eq!(pace(machine.run(1_000)), Some(Pace::Cpu(800)));
    machine.params.waiter_percent = 100;
    assert_eq!(pace(machine.run(10)), None);
}

#[test]
fn a_job_that_can_never_fit_goes_last_and_is_not_held_back() {
    let mut machine = Machine::new(&[7_000]);
    let large = machine.add(10_000, 1_000, Habit::Computes);
    assert_eq!(machine.run(1_000).events(), [(0, Reason::Thrashing)]);
    assert_eq!(machine.jobs[large].order().pace, None);
    assert_eq!(Machine::new(&[12_000]).run(1_000).events(), []);
}

#[test]
fn exit_passes_the_token_on_at_once() {
    let mut machine = Machine::new(&[6_500, 7_000]);
    machine.run(1_000).events();
    machine.samples[0].exited = true;
    let events = machine.run(10).events();
    assert_eq!(events, [(0, Reason::Exit), (1, Reason::Thrashing)]);
    assert!(!machine.jobs[0].order().keep);
}

#[test]
fn a_sleeping_holder_gives_the_token_up() {
    let mut machine = Machine::new(&[6_500, 7_000]);
    machine.run(1_000).events();
    machine.habits[0] = Habit::Sleeps;
    assert_eq!(machine.run(150).events(), []);
    let events = machine.run(500).events();
    assert_eq!(events, [(0, Reason::Idle), (1, Reason::Thrashing)]);
}

#[test]
fn every_job_gets_its_turn() {
    let mut machine = Machine::new(&[6_000, 6_500, 7_000]);
    let events = machine.run(35_000).events();
    let turns = events.iter().filter(|(_, reason)| reason.is_grant());
    let turns: Vec<_> = turns.map(|(index, _)| *index).collect();
    assert_eq!(turns.len(), 4, "{events:?}");
    assert!((0..3).all(|index| turns[..3].contains(&index)));
    assert_eq!(turns[3], turns[0]);
    assert_eq!(events[1], (0, Reason::Expired));
}

#[test]
fn a_slow_load_earns_a_longer_hold() {
    let mut machine = Machine::new(&[6_500, 7_000]);
    machine.params.hold_ms = 500;
    // Loading takes 17 ticks, and 16 times that is 2.72 s.
    assert_eq!(machine.run(2_700).events(), [(0, Reason::Thrashing)]);
    assert_eq!(machine.run(100).events()[0], (0, Reason::Expired));
}

#[test]
fn a_holder_that_does_not_fit_gives_pages_and_then_the_token() {
    let mut machine = Machine::new(&[10_400, 10_500]);
    assert_eq!(machine.run(400).events(), [(0, Reason::Thrashing)]);
    assert!(!machine.jobs[0].order().protect);
    let events = machine.run(400).events();
    assert_eq!(events, [(0, Reason::SelfReclaim), (1, Reason::Thrashing)]);
    assert!(machine.run(4_000).jobs[0].is_unsuitable());
    assert!(machine
        .run(2_000)
        .events()
        .contains(&(0, Reason::Thrashing)));
    // The second penalty is twice as long.
    assert!(machine.run(8_000).jobs[0].is_unsuitable());
}

#[test]
fn the_trial_of_an_oversize_job_comes_late_delays_no_rival_and_ends_when_it_is_full() {
    let mut machine = Machine::new(&[12_000, 13_000]);
    assert_eq!(machine.run(1_000).events(), []);
    assert_eq!(machine.run(150).events(), [(0, Reason::Thrashing)]);
    assert!(machine.jobs[0].order().protect);
    assert_eq!(machine.jobs[1].order().pace, None);
    let events = machine.run(100).events();
    assert_eq!(events, [(0, Reason::SelfReclaim), (1, Reason::Thrashing)]);
}

#[test]
fn jobs_that_fit_together_are_protected_together() {
    let mut machine = Machine::new(&[4_000, 4_100, 4_200]);
    let events = machine.run(3_000).events();
    assert_eq!(events, [(0, Reason::Thrashing), (1, Reason::Fits)]);
    // The later of the two goes when they grow, and does not come straight back.
    machine.samples[0].anon += 1_500;
    assert_eq!(machine.run(3_000).events(), [(1, Reason::Crowded)]);

    let mut machine = Machine::new(&[4_000, 4_100, 4_200]);
    machine.params.max_holders = 1;
    assert_eq!(machine.run(3_000).events(), [(0, Reason::Thrashing)]);
}

#[test]
fn pages_in_other_domains_need_no_room() {
    let mut machine = Machine::new(&[4_000, 4_100]);
    machine.samples[1].file = 2_000;
    let events = machine.run(1_000).events();
    assert_eq!(events, [(0, Reason::Thrashing), (1, Reason::Fits)]);
}

#[test]
fn an_override_sheds_the_junior_holder() {
    let mut machine = Machine::new(&[4_000, 4_100, 6_000]);
    machine.run(3_000).events();
    machine.memory.overridden = true;
    assert_eq!(machine.run(10).events(), [(1, Reason::Crowded)]);
}

#[test]
fn a_preferred_job_takes_the_token_and_does_not_expire() {
    let mut machine = Machine::new(&[6_500, 7_000]);
    machine.run(1_000).events();
    machine.samples[1].priority = 5;
    let events = machine.run(30_000).events();
    assert_eq!(events, [(1, Reason::Priority), (0, Reason::Crowded)]);
}

#[test]
fn a_resident_job_displaces_a_holder_that_has_only_begun_to_load() {
    let mut machine = Machine::new(&[7_000]);
    assert_eq!(machine.run(40).events(), [(0, Reason::Thrashing)]);
    let resident = machine.add(6_400, 100, Habit::Computes);
    let events = machine.run(2_000).events();
    assert_eq!(
        events,
        [(0, Reason::Displaced), (resident, Reason::Thrashing)]
    );
}

#[test]
fn a_small_server_is_a_guest_until_it_stops_or_computes() {
    for (habit, reason) in [
        (Habit::Sleeps, Reason::Idle),
        (Habit::Computes, Reason::Crowded),
    ] {
        let mut machine = Machine::new(&[6_500, 7_000]);
        machine.run(1_000).events();
        let small = machine.add(400, 100, Habit::Serves);
        assert_eq!(machine.run(3_000).events(), [(small, Reason::Small)]);
        machine.habits[small] = habit;
        assert_eq!(machine.run(3_000).events()[0], (small, reason));
    }
}

#[test]
fn tokens_are_returned_when_the_shortage_ends() {
    let mut machine = Machine::new(&[6_500, 7_000]);
    machine.run(1_000).events();
    machine.memory.reclaimed = false;
    assert_eq!(machine.run(4_000).events(), [(0, Reason::Calm)]);
    machine.habits.fill(Habit::Sleeps);
    assert!(machine.run(6_000).jobs.iter().all(|job| !job.order().keep));
}

#[test]
fn pages_age_only_while_the_holder_runs() {
    let mut machine = Machine::new(&[6_500, 7_000]);
    machine.params.cold_ms = 20;
    assert_eq!(machine.ageings(0, 180), 0);
    // A page cost 45 us, so that reading all of them back would take just over 0.3 s.
    assert!((7..=10).contains(&machine.ageings(0, 3_000)));
    assert_eq!(machine.ageings(1, 1_000), 0);
}

/// Mostly plausible, sometimes absurd.
fn amount(plausible: u64) -> impl Strategy<Value = u64> {
    prop_oneof![30 => 0..plausible, 10 => Just(0), 1 => any::<u64>(), 1 => Just(u64::MAX)]
}

/// What changes in a tick: a sample whose running totals are increments.
fn change() -> impl Strategy<Value = Sample> {
    let sizes = (amount(6_000), amount(4_000), amount(1_000), amount(6_000));
    let totals = (amount(500), amount(80 * MS), amount(40 * MS), 0..2u64);
    let flags = (any::<[bool; 3]>(), prop::bool::weighted(0.02), -1..2);
    (sizes, totals, flags).prop_map(|(sizes, totals, (flags, exited, priority))| Sample {
        priority,
        anon: sizes.0,
        swapped: sizes.1,
        file: sizes.2,
        warm: sizes.3,
        refaults: totals.0,
        stall: totals.1,
        cpu: totals.2,
        walks: totals.3,
        running: flags[0],
        blocked: flags[1],
        holds: flags[2],
        exited: exited && flags[2],
        excluded: exited && !flags[2],
    })
}

fn check_invariants(memory: &Memory, jobs: &[Job], tokens: &[bool]) {
    let protected = jobs.iter().filter(|job| job.order().protect);
    let protected = protected.map(Job::size).fold(0, u64::saturating_add);
    assert!(protected <= memory.capacity);
    let holders = jobs.iter().filter(|job| job.role() == Role::Holder);
    let highest = holders.map(|job| job.sample.priority).max();
    for (job, &has_token) in jobs.iter().zip(tokens) {
        let order = job.order();
        assert_eq!(has_token, job.role() != Role::Contender);
        assert!(has_token || !order.protect);
        assert!(!has_token || (order.keep && order.pace.is_none()));
        assert!(!job.sample.is_last() || !order.keep);
        // The kernel rejects a policy that keeps doing otherwise.
        assert!(!memory.overridden || !order.protect);
        assert!(job.role() != Role::Holder || !job.is_unsuitable());
        assert!(order.pace.is_none() || highest >= Some(job.sample.priority));
    }
}

#[test]
fn any_samples_give_consistent_orders() {
    let flags = (prop::bool::weighted(0.8), prop::bool::weighted(0.1));
    let tick = (amount(100 * MS), amount(20_000), flags);
    let ticks = prop::collection::vec((tick, prop::array::uniform4(change())), 1..60);
    let rng = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let mut runner = TestRunner::new_with_rng(ProptestConfig::with_cases(200), rng);
    let result = runner.run(&ticks, |ticks| {
        let params = Params {
            hold_ms: 200,
            self_reclaim_ms: 100,
            unsuitable_ms: 200,
            ..Params::DEFAULT
        };
        let (mut domain, mut now) = (Domain::default(), 0u64);
        let mut jobs = [Job::new(&Sample::default(), now); 4];
        let mut tokens = [false; 4];
        for ((interval, capacity, (reclaimed, overridden)), changes) in ticks {
            now = now.saturating_add(interval);
            for (job, change) in jobs.iter_mut().zip(changes) {
                let sample = Sample {
                    refaults: job.sample.refaults.wrapping_add(change.refaults),
                    stall: job.sample.stall.wrapping_add(change.stall),
                    cpu: job.sample.cpu.wrapping_add(change.cpu),
                    walks: job.sample.walks + change.walks,
                    ..change
                };
                job.observe(&sample, now, &params);
            }
            let memory = Memory {
                now,
                total: capacity.saturating_mul(2),
                capacity,
                reclaimed,
                overridden,
            };
            domain.decide(&memory, &mut jobs, &params, &mut |index, reason| {
                assert_ne!(tokens[index], reason.is_grant());
                tokens[index] = reason.is_grant();
            });
            check_invariants(&memory, &jobs, &tokens);
        }
        Ok(())
    });
    result.unwrap();
}
