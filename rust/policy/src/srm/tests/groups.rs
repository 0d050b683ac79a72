// SPDX-License-Identifier: GPL-2.0

//! The same algorithm over a pool of groups, beside the pool of single pages.

use super::machine::{page, Machine, MANAGED};
use super::*;

/// A pool of groups that has every colour.
struct Plenty;

impl Host for Plenty {
    const ORDER: u8 = GROUP_ORDER;

    fn tuning(&self) -> Tuning {
        Tuning::DEFAULT
    }

    fn state(&self) -> ZoneState {
        let zone = ZoneState {
            managed: MANAGED,
            spare: MANAGED / 2,
            ..ZoneState::default()
        };
        zone.in_units(Self::ORDER)
    }

    fn count(&self, color: usize) -> usize {
        assert!(color < 16, "64 colours make 16 groups");
        256
    }

    fn gather(&self, search: Search) -> usize {
        search.pages
    }

    fn sweep(&self, _: usize, _: bool) -> usize {
        0
    }

    fn trim(&self, _: usize, _: usize) -> usize {
        0
    }

    fn note(&self, _: Event, _: usize) {}
    fn recount(&self) {}
    fn ask(&self, _: usize) {}
    fn sort(&self, _: usize) {}
}

/// Places one group, and gives the rest of the grant back with the next.
fn place(machine: &Machine, last: &mut Receipt, purpose: Purpose) -> Option<usize> {
    let request = Request {
        purpose,
        pool: 0,
        thread: 1,
        process: 1,
        may_exchange: false,
        last: *last,
    };
    let Choice::Color(grant) = machine.srm.place(&Plenty, &request) else {
        return None;
    };
    (last.ticket, last.unused) = (grant.ticket, grant.more);
    Some(grant.color)
}

#[test]
fn a_run_of_groups_has_as_many_pages_of_each_color_as_one_of_single_pages() {
    let (machine, mut last) = (Machine::new(64), Receipt::default());
    let read = |index| place(&machine, &mut last, Purpose::Read(page(1, index, 8192)));
    assert_eq!(
        runs(&(0..8192).step_by(4).map(read).collect::<Vec<_>>()),
        [256; 8]
    );
}

#[test]
fn the_groups_and_the_tails_of_small_files_keep_their_own_runs() {
    let (machine, mut last) = (Machine::new(64), Receipt::default());
    machine.tune(|tuning| tuning.spare_small = false);
    let load = |file| {
        let group = place(&machine, &mut last, Purpose::Read(page(file, 0, 5)));
        (group, machine.read(1, page(file, 4, 5)))
    };
    let (groups, tails): (Vec<_>, Vec<_>) = (0..1024).map(load).unzip();
    assert!(mean_run(&groups[256..]) >= 192 && mean_run(&tails) == 256);
}

#[test]
fn groups_that_are_set_free_take_every_color() {
    let (machine, mut last) = (Machine::new(64), Receipt::default());
    let free = |_| place(&machine, &mut last, Purpose::Reused);
    assert_eq!(crowding(&(0..160).map(free).collect::<Vec<_>>()), 10);
}

#[test]
fn a_pool_leaves_up_to_half_of_the_limit_to_the_other() {
    let most_held = |beside| {
        let machine = Machine::full(64, 256);
        machine.zone.beside.set(beside);
        let held = |index| {
            machine.read(1, page(1, index, 8192));
            machine.zone.held()
        };
        (0..8192).map(held).max().unwrap() + 1
    };
    let limit = MANAGED * 28 / 1000;
    assert_eq!(
        [0, 1000, limit].map(most_held),
        [limit, limit - 1000, limit / 2]
    );
}

#[test]
fn replicas_of_a_run_of_groups_are_confined() {
    let machine = Machine::new(64);
    let copy = |frame| machine.allocate(1, Purpose::Replica { frame });
    assert!((8..264).map(copy).all(|color| color.is_none()));
    let colors: Vec<_> = (0..256)
        .map(|page| copy(page / 4 * 64 + page % 4))
        .collect();
    assert_eq!(runs(&colors), [4, 252]);
}

#[test]
fn anonymous_pages_stay_even_when_the_other_pool_takes_its_half() {
    let machine = Machine::full(64, 256);
    machine.scan(1, 1, 8192);
    machine.zone.beside.set(MANAGED);
    let fault = |_| machine.allocate(2, Purpose::Anon);
    assert!(crowding(&(0..768).map(fault).collect::<Vec<_>>()) <= 16);
    assert!(machine.zone.held() <= MANAGED * 14 / 1000 + 64);
}
