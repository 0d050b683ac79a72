// SPDX-License-Identifier: GPL-2.0
//! One vCPU: its messages, and the path that every access takes.

use std::collections::BTreeMap;
use std::mem;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;

use crate::layout::Place;
use crate::machine::Hardware;
use crate::paging::{self, Mapping, HUGE_SHIFT};
use crate::protocol::{Message, Receiver};
use crate::tlb::Tlb;
use crate::{Counts, Machine, Watch, LINE_SHIFT, PAGE_SHIFT};

const USER_END: u64 = 1 << 47;
const REMEMBERED_PAGES: usize = 1024;

/// A load or a store.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// The virtual address.
    pub address: u64,
    pub write: bool,
    /// Whether kernel code made it.
    pub kernel: bool,
}

/// What the model may ask the emulator during an access.
pub trait Guest {
    /// The physical address that QEMU reports for the access, unless it is I/O.
    fn reported_address(&self) -> Option<u64>;
    /// Reads a word of RAM at a true physical address.
    fn read(&self, address: u64) -> u64;
}

/// An answer from QEMU, good until the guest next flushes its TLB.
#[derive(Clone, Copy, Default)]
struct Translation {
    page: u64,
    flushes: u64,
    start: Option<Place>,
}

/// A CPU's part in a phase.
struct Core {
    hardware: Arc<Hardware>,
    /// Its number among the CPUs.
    number: Option<usize>,
    socket: usize,
    node: u8,
    /// Whether the running task may fill only some ways of the socket's cache.
    confined: bool,
    tlb: Option<Tlb>,
    /// The running task's top page table.
    root: u64,
    flushes: u64,
    translations: Box<[Translation; REMEMBERED_PAGES]>,
}

impl Core {
    fn new((hardware, number): (Arc<Hardware>, Option<usize>), node: u8) -> Option<Self> {
        Some(Self {
            number,
            confined: false,
            socket: hardware.sockets.iter().position(|&other| other == node)?,
            node,
            tlb: hardware.config.tlb.then(|| Tlb::new(&hardware.config)),
            root: 0,
            flushes: 1,
            translations: Box::new([Translation::default(); REMEMBERED_PAGES]),
            hardware,
        })
    }

    #[inline]
    fn locate(&mut self, address: u64, guest: &impl Guest) -> Option<Place> {
        let (page, offset) = (address >> PAGE_SHIFT, address % (1 << PAGE_SHIFT));
        let known = &mut self.translations[page as usize % REMEMBERED_PAGES];
        if known.page != page || known.flushes != self.flushes {
            let reported = guest.reported_address();
            *known = Translation {
                page,
                flushes: self.flushes,
                start: reported.and_then(|at| self.hardware.layout.locate(at - offset)),
            };
        }
        known.start.map(|start| Place {
            address: start.address + offset,
            ..start
        })
    }

    /// Whether either level has the line. The socket's cache does not see a hit in the CPU's.
    #[inline]
    fn hits(&self, line: u64, write: bool, counts: &mut Counts) -> bool {
        let Hardware { llc, l2, .. } = &*self.hardware;
        let Some((l2, number)) = l2.as_ref().zip(self.number) else {
            return llc.access(self.socket, line, write, self.confined);
        };
        if l2.access(number, line, write, false) {
            if write {
                llc.invalidate(Some(self.socket), line);
            }
            return true;
        }
        let hit = llc.access(self.socket, line, write, self.confined);
        counts.llc_hits += u64::from(hit);
        hit
    }

    #[inline(never)]
    fn simulate(&mut self, access: Access, guest: &impl Guest, counts: &mut Counts) {
        let Some(place) = self.locate(access.address, guest) else {
            return;
        };
        if !self.hits(place.address >> LINE_SHIFT, access.write, counts) {
            let (all, in_kernel) = if place.node == self.node {
                (&mut counts.local_misses, &mut counts.kernel_local_misses)
            } else {
                (&mut counts.remote_misses, &mut counts.kernel_remote_misses)
            };
            *all += 1;
            *in_kernel += u64::from(access.kernel);
        }

        let Some(tlb) = self.tlb.as_mut().filter(|_| access.address < USER_END) else {
            return;
        };
        let run_shift = tlb.run_shift();
        let read = |at| self.hardware.layout.is_ram(at).then(|| guest.read(at));
        // The tables disagree with the access if another CPU has just changed
        // them, or early in exec, before the probe has announced the new ones.
        let walk = || {
            paging::walk(read, self.root, access.address, run_shift)
                .filter(|&found| found == Mapping::around(place.address, found.shift))
                .unwrap_or(Mapping::around(place.address, PAGE_SHIFT))
        };
        if let Some(mapping) = tlb.access(access.address, walk) {
            counts.tlb_misses += 1;
            counts.tlb_misses_huge += u64::from(mapping.shift == HUGE_SHIFT);
        }
    }
}

/// The state of one vCPU, which only that vCPU's thread touches.
#[derive(Default)]
#[repr(align(64))]
pub struct Cpu {
    /// The virtual lines last read and last written. Most accesses repeat one
    /// of them, and are taken for hits without a look at the cache.
    recent: [u64; 2],
    /// Since the last task switch.
    counts: Counts,
    workload: u8,
    earlier: BTreeMap<u8, Counts>,
    core: Option<Core>,
    receiver: Receiver,
    located: Option<u64>,
}

impl Cpu {
    #[inline]
    pub fn execute(&mut self, instructions: u64) {
        self.counts.instructions += instructions;
    }

    #[inline]
    pub fn access(&mut self, access: Access, guest: &impl Guest) {
        self.counts.accesses += 1;
        let line = access.address >> LINE_SHIFT;
        let recent = &mut self.recent[usize::from(access.write)];
        if mem::replace(recent, line) == line {
            return;
        }
        if let Some(core) = &mut self.core {
            core.simulate(access, guest, &mut self.counts);
        }
    }

    /// A device writes to `address`, which drops it from every cache.
    pub fn device_write(&mut self, address: u64, guest: &impl Guest) {
        // Transfers are whole sectors, a word at a time.
        let starts_line = address % (1 << LINE_SHIFT) < 8;
        if let Some(core) = self.core.as_mut().filter(|_| starts_line) {
            if let Some(place) = core.locate(address, guest) {
                for caches in core.hardware.l2.iter().chain([&core.hardware.llc]) {
                    caches.invalidate(None, place.address >> LINE_SHIFT);
                }
            }
        }
    }

    /// The guest flushes all of this CPU's TLB, or else one entry.
    pub fn flush(&mut self, all: bool) {
        self.recent = [0; 2];
        let Some(core) = &mut self.core else { return };
        core.flushes += 1;
        match &mut core.tlb {
            Some(tlb) if all => tlb.flush_all(),
            Some(tlb) => tlb.flush_one(),
            None => {}
        }
    }

    /// The probe touches the memory that it is about to describe.
    pub fn locate(&mut self, guest: &impl Guest) {
        self.located = guest.reported_address();
    }

    /// The probe sends a word. Returns what to watch, if that has changed.
    pub fn receive(&mut self, address: u64, machine: &Mutex<Machine>) -> Result<Option<Watch>> {
        let machine = || machine.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(message) = self.receiver.push(address) else {
            return Ok(None);
        };
        match message {
            Message::Chunk { node, frame } => {
                if let Some(reported) = self.located.take() {
                    let address = frame << PAGE_SHIFT;
                    machine().add_chunk(reported, Place { address, node });
                }
            }
            Message::Socket { node } => machine().add_socket(node),
            Message::Workload { index, name } => machine().name_workload(index, name),
            Message::Begin => {
                machine().begin();
                return Ok(Some(Watch::Everything));
            }
            Message::Join { node } => {
                self.recent = [0; 2];
                self.core = machine().join().and_then(|it| Core::new(it, node));
            }
            Message::Switch { workload, root } => {
                self.settle();
                self.workload = workload;
                if let Some(core) = &mut self.core {
                    core.root = root << PAGE_SHIFT;
                    core.confined = false;
                }
            }
            Message::Confine => self.core.iter_mut().for_each(|core| core.confined = true),
            Message::Cpu => machine().add_cpu(),
            Message::Count => {
                self.settle();
                self.earlier.clear();
            }
            Message::Leave => {
                self.settle();
                self.core = None;
                machine().add_counts(mem::take(&mut self.earlier));
            }
            Message::End { phase } => {
                machine().end(phase)?;
                return Ok(Some(Watch::Messages));
            }
        }
        Ok(None)
    }

    /// Credits the running workload with what has been counted.
    fn settle(&mut self) {
        *self.earlier.entry(self.workload).or_default() += mem::take(&mut self.counts);
    }
}
