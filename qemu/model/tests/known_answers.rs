// SPDX-License-Identifier: GPL-2.0
//! Drives the whole model as the probe and the plugin would, on cases whose
//! answers can be worked out by hand.

use std::collections::HashMap;
use std::sync::Mutex;

use pagewise_model::{Access, Counts, Cpu, Guest, Machine, Options, Report};
use tempfile::NamedTempFile;

const MIB: u64 = 1 << 20;
const PAGE: u64 = 4096;
const NODE: u64 = 64 * MIB;
/// Page tables sit at the start of node 0, and all memory is mapped here.
const USER: u64 = 1 << 30;
const ROOT: u64 = PAGE;
const DIRECTORY: u64 = 3 * PAGE;
const PRESENT: u64 = 1;
const HUGE: u64 = 1 << 7;

/// An access to a physical address, which QEMU 7.2 misreports on node 1.
struct Emulator<'a>(u64, &'a HashMap<u64, u64>);

impl Guest for Emulator<'_> {
    fn reported_address(&self) -> Option<u64> {
        Some(self.0 + self.0 / NODE * NODE)
    }

    fn read(&self, address: u64) -> u64 {
        self.1.get(&address).copied().unwrap_or(0)
    }
}

/// Two nodes with a CPU each.
struct Rig {
    machine: Mutex<Machine>,
    cpus: [Cpu; 2],
    tables: HashMap<u64, u64>,
    out: NamedTempFile,
}

impl Rig {
    fn start(arguments: &[&str]) -> Self {
        let out = NamedTempFile::new().unwrap();
        let path = format!("out={}", out.path().display());
        let options = Options::parse(arguments.iter().copied().chain([&*path])).unwrap();
        let mut rig = Self {
            machine: Mutex::new(Machine::new(options).unwrap()),
            cpus: Default::default(),
            tables: [
                (ROOT, (2 * PAGE) | PRESENT),
                (2 * PAGE + 8, DIRECTORY | PRESENT),
            ]
            .into(),
            out,
        };
        for address in (0..2 * NODE).step_by(MIB as usize) {
            rig.cpus[0].locate(&Emulator(address, &rig.tables));
            let frame = (address / PAGE) as u32;
            rig.send(0, 1, (address / NODE) as u8, &frame.to_le_bytes());
        }
        (0..2).for_each(|node| rig.send(0, 2, node, &[]));
        (0..2).for_each(|_| rig.send(0, 10, 0, &[]));
        rig.send(0, 4, 0, &[]);
        for cpu in 0..2 {
            rig.send(cpu, 5, cpu as u8, &[]);
            rig.switch(cpu, 0);
        }
        rig
    }

    fn send(&mut self, cpu: usize, kind: u64, argument: u8, data: &[u8]) {
        let words = data.iter().map(|&byte| u64::from(byte));
        for word in words.chain([kind << 8 | u64::from(argument)]) {
            self.cpus[cpu].receive(word, &self.machine).unwrap();
        }
    }

    fn switch(&mut self, cpu: usize, workload: u8) {
        self.send(cpu, 6, workload, &((ROOT / PAGE) as u32).to_le_bytes());
    }

    fn count_from_here(&mut self) {
        (0..2).for_each(|cpu| self.send(cpu, 7, 0, &[]));
    }

    /// Maps `start..end`, at `USER` above its physical address.
    fn map(&mut self, start: u64, end: u64, huge: bool) {
        for address in (start..end).step_by(PAGE as usize) {
            let region = address / (2 * MIB);
            let table = (4 + region) * PAGE;
            let entry = if huge {
                (region * 2 * MIB) | HUGE
            } else {
                table
            };
            self.tables.insert(DIRECTORY + region * 8, entry | PRESENT);
            let slot = table + address / PAGE % 512 * 8;
            self.tables.insert(slot, address | PRESENT);
        }
    }

    fn sweep(&mut self, cpu: usize, start: u64, bytes: u64, step: u64, write: bool) {
        for address in (start..start + bytes).step_by(step as usize) {
            let access = Access {
                address: USER + address,
                write,
                kernel: write,
            };
            self.cpus[cpu].access(access, &Emulator(address, &self.tables));
        }
    }

    fn stop(mut self) -> [Counts; 2] {
        (0..2).for_each(|cpu| self.send(cpu, 8, 0, &[]));
        self.send(0, 3, 0, b"other");
        self.send(0, 3, 1, b"second");
        self.send(0, 9, 0, b"phase");
        let report = Report::read(self.out.path()).unwrap();
        ["other", "second"].map(|name| report.phase("phase").unwrap().workloads[name])
    }
}

#[test]
fn misses_go_to_the_node_and_the_workload() {
    let mut rig = Rig::start(&[]);
    rig.sweep(0, NODE - MIB, 2 * MIB, 8, false);
    rig.switch(0, 1);
    rig.sweep(0, NODE, 2 * MIB, 64, true);
    let [first, second] = rig.stop();
    assert_eq!(first.accesses, 2 * MIB / 8);
    assert_eq!((first.local_misses, first.remote_misses), (16384, 16384));
    assert_eq!(first.kernel_local_misses + first.kernel_remote_misses, 0);
    assert_eq!((second.local_misses, second.remote_misses), (0, 16384));
    assert_eq!(second.kernel_remote_misses, 16384);
}

#[test]
fn a_warm_up_fills_the_cache_and_is_not_counted() {
    let mut rig = Rig::start(&[]);
    rig.sweep(1, NODE, MIB, 64, false);
    rig.count_from_here();
    rig.sweep(1, NODE, MIB, 64, false);
    let [counts, _] = rig.stop();
    assert_eq!((counts.accesses, counts.misses()), (16384, 0));
}

#[test]
fn a_write_from_another_socket_or_a_device_evicts() {
    let mut rig = Rig::start(&[]);
    rig.sweep(0, 0, MIB, 64, false);
    rig.sweep(1, 0, PAGE, 64, true);
    for address in (PAGE..3 * PAGE).step_by(8) {
        rig.cpus[1].device_write(USER + address, &Emulator(address, &rig.tables));
    }
    rig.count_from_here();
    rig.sweep(0, 0, MIB, 64, false);
    assert_eq!(rig.stop()[0].local_misses, 3 * 64);
}

#[test]
fn each_level_serves_what_fits_in_it() {
    for (bytes, served) in [(MIB / 4, (0, 0)), (MIB, (16384, 0)), (8 * MIB, (0, 131072))] {
        let mut rig = Rig::start(&["l2_kib=256"]);
        rig.sweep(0, 0, bytes, 64, false);
        rig.count_from_here();
        rig.sweep(0, 0, bytes, 64, false);
        let [counts, _] = rig.stop();
        assert_eq!((counts.llc_hits, counts.misses()), served);
    }
}

#[test]
fn a_write_that_hits_in_an_l2_still_evicts_from_both_levels_elsewhere() {
    let mut rig = Rig::start(&["l2_kib=256"]);
    (0..2).for_each(|cpu| rig.sweep(cpu, 0, 4 * PAGE, 64, false));
    rig.sweep(1, 0, PAGE, 64, true);
    rig.cpus[1].device_write(USER + PAGE, &Emulator(PAGE, &rig.tables));
    rig.count_from_here();
    rig.sweep(0, 0, 4 * PAGE, 64, false);
    let [counts, _] = rig.stop();
    assert_eq!((counts.llc_hits, counts.misses()), (0, 65));
}

#[test]
fn a_confined_scan_leaves_the_other_ways_alone() {
    for (confine, misses) in [(false, 49152), (true, 0)] {
        let mut rig = Rig::start(&["llc_confined_ways=2"]);
        rig.sweep(0, 0, 3 * MIB, 64, false);
        rig.switch(0, 1);
        if confine {
            rig.send(0, 11, 0, &[]);
        }
        rig.sweep(0, 8 * MIB, 16 * MIB, 64, false);
        rig.switch(0, 0);
        rig.count_from_here();
        rig.sweep(0, 0, 3 * MIB, 64, false);
        assert_eq!(rig.stop()[0].misses(), misses);
    }
}

/// All and huge TLB misses in two sweeps of 16 MiB.
fn tlb_misses(arguments: &[&str], huge: bool, between: impl Fn(&mut Rig)) -> (u64, u64) {
    let mut rig = Rig::start(arguments);
    rig.map(NODE, NODE + 16 * MIB, huge);
    rig.sweep(0, NODE, 16 * MIB, PAGE, false);
    between(&mut rig);
    rig.sweep(0, NODE, 16 * MIB, PAGE, false);
    let [counts, _] = rig.stop();
    (counts.tlb_misses, counts.tlb_misses_huge)
}

#[test]
fn tlb_misses_follow_the_page_size() {
    assert_eq!(tlb_misses(&["tlb=on"], false, |_| ()), (8192, 0));
    assert_eq!(tlb_misses(&["tlb=on"], true, |_| ()), (8, 8));
    assert_eq!(tlb_misses(&[], false, |_| ()), (0, 0));
}

#[test]
fn flushes_cost_what_they_drop() {
    let flush_all = |rig: &mut Rig| rig.cpus[0].flush(true);
    assert_eq!(tlb_misses(&["tlb=on"], true, flush_all), (16, 16));
    let split_one = |rig: &mut Rig| {
        rig.map(NODE, NODE + 2 * MIB, false);
        rig.cpus[0].flush(false);
    };
    assert_eq!(tlb_misses(&["tlb=on"], true, split_one), (8 + 512, 8));
}

#[test]
fn only_whole_runs_coalesce() {
    let coalescing = ["tlb=on", "tlb_coalesce_kib=32"];
    assert_eq!(tlb_misses(&coalescing, false, |_| ()), (512, 0));
    let protect_one = |rig: &mut Rig| {
        let slot = (4 + NODE / (2 * MIB)) * PAGE;
        *rig.tables.get_mut(&slot).unwrap() |= 1 << 63;
        rig.cpus[0].flush(false);
    };
    assert_eq!(tlb_misses(&coalescing, false, protect_one), (512 + 8, 0));
}
