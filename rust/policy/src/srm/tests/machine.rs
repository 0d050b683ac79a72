// SPDX-License-Identifier: GPL-2.0

//! A zone for the policy to run against. It tracks the colours of pages, and nothing else.

use super::super::*;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

pub(super) struct Heap;

impl Storage for Heap {
    type Table<T: Default + Send + Sync> = Vec<T>;

    fn table<T: Default + Send + Sync>(len: usize) -> Option<Vec<T>> {
        Some((0..len).map(|_| T::default()).collect())
    }
}

/// 512 MiB.
pub(super) const MANAGED: usize = 131_072;

pub(super) struct Zone {
    pub(super) tuning: Cell<Tuning>,
    pub(super) bins: RefCell<Vec<usize>>,
    /// The colours that reclaim frees, over and over. Empty while memory is plentiful.
    reclaim: RefCell<VecDeque<usize>>,
    /// Free memory has none of the colours below this one.
    pub(super) used_up: Cell<usize>,
    /// The free pages outside whole huge pages, if only they lack those colours.
    pub(super) fragments: Cell<Option<usize>>,
    /// The free pages of each colour, if no more huge pages may be broken up.
    pub(super) remaining: RefCell<Option<Vec<usize>>>,
    pub(super) beside: Cell<usize>,
    pub(super) refaults: Cell<usize>,
    pub(super) sorts: Cell<usize>,
    pub(super) gathers: Cell<usize>,
    pub(super) confined: Cell<usize>,
}

impl Zone {
    pub(super) fn held(&self) -> usize {
        self.bins.borrow().iter().sum()
    }

    fn is_full(&self) -> bool {
        !self.reclaim.borrow().is_empty()
    }
}

impl Host for &Zone {
    const ORDER: u8 = 0;

    fn tuning(&self) -> Tuning {
        self.tuning.get()
    }

    fn note(&self, event: Event, times: usize) {
        if event == Event::Confined {
            self.confined.set(self.confined.get() + times);
        }
    }

    fn recount(&self) {}

    fn state(&self) -> ZoneState {
        let spare = if self.is_full() { 0 } else { MANAGED / 2 };
        ZoneState {
            managed: MANAGED,
            spare,
            fragments: match *self.remaining.borrow() {
                Some(_) => spare,
                None => self.fragments.get().unwrap_or(0),
            },
            held: self.held(),
            beside: self.beside.get(),
            cache: MANAGED * 3 / 4 - spare,
            refaults: self.refaults.get(),
            ..ZoneState::default()
        }
    }

    fn count(&self, color: usize) -> usize {
        self.bins.borrow()[color]
    }

    fn gather(&self, search: Search) -> usize {
        let Search { color, width, .. } = search;
        assert!(width.is_power_of_two() && width <= 16 && color % width == 0);
        self.gathers.set(self.gathers.get() + 1);
        let breaks = self.fragments.get().is_some() && search.may_break >= 512;
        let gone = self.is_full() || (color < self.used_up.get() && !breaks);
        let mut pages = if gone { 0 } else { search.pages };
        if let Some(remaining) = self.remaining.borrow_mut().as_mut() {
            pages = pages.min(remaining[color]);
            for left in &mut remaining[color..color + width] {
                *left = left.saturating_sub(pages);
            }
        }
        for bin in &mut self.bins.borrow_mut()[color..color + width] {
            *bin += pages;
        }
        pages
    }

    fn sweep(&self, pages: usize, local_only: bool) -> usize {
        let (mut bins, mut reclaim) = (self.bins.borrow_mut(), self.reclaim.borrow_mut());
        let (pages, colors) = (if local_only { 0 } else { pages }, bins.len());
        for page in 0..pages {
            let first = self.used_up.get();
            bins[first + *reclaim.front().unwrap_or(&page) % (colors - first)] += 1;
            let step = reclaim.len().min(1);
            reclaim.rotate_left(step);
        }
        pages
    }

    fn trim(&self, color: usize, pages: usize) -> usize {
        let pages = pages.min(self.count(color));
        self.bins.borrow_mut()[color] -= pages;
        pages
    }

    fn ask(&self, _: usize) {}

    fn sort(&self, _: usize) {
        self.sorts.set(self.sorts.get() + 1);
    }
}

/// A grant, and the allocation that would continue it.
struct Stream {
    grant: Grant,
    left: usize,
    next: (usize, Option<(usize, usize)>),
}

pub(super) struct Machine {
    pub(super) srm: Srm<Heap>,
    pub(super) zone: Zone,
    pub(super) exchanged: Cell<usize>,
    pub(super) requests: Cell<usize>,
    /// For reads, writes, anonymous memory and the rest.
    streams: [Cell<Option<Stream>>; 4],
}

impl Machine {
    /// A machine with memory to spare, and a 16-way cache.
    pub(super) fn new(colors: usize) -> Self {
        let zone = Zone {
            tuning: Cell::new(Tuning::DEFAULT),
            bins: RefCell::new(vec![0; colors]),
            reclaim: RefCell::default(),
            used_up: Cell::new(0),
            fragments: Cell::new(None),
            remaining: RefCell::default(),
            beside: Cell::new(0),
            refaults: Cell::new(0),
            sorts: Cell::new(0),
            gathers: Cell::new(0),
            confined: Cell::new(0),
        };
        Self {
            srm: Srm::new(Geometry::new(colors, 16).unwrap(), 1).unwrap(),
            zone,
            exchanged: Cell::new(0),
            requests: Cell::new(0),
            streams: Default::default(),
        }
    }

    /// A machine whose memory is full, and on which reclaim frees `run` pages of each colour.
    pub(super) fn full(colors: usize, run: usize) -> Self {
        let machine = Self::new(colors);
        *machine.zone.reclaim.borrow_mut() = (0..colors * run).map(|page| page / run).collect();
        machine
    }

    pub(super) fn tune(&self, change: impl FnOnce(&mut Tuning)) {
        let mut tuning = self.zone.tuning.get();
        change(&mut tuning);
        self.zone.tuning.set(tuning);
    }

    pub(super) fn tick(&self) {
        self.srm.tick(|_| Some(&self.zone));
    }

    /// Allocates a page as the kernel would. `None` is a page of any colour.
    pub(super) fn allocate(&self, process: usize, purpose: Purpose) -> Option<usize> {
        let (stream, place) = match purpose {
            Purpose::Read(page) => (&self.streams[0], Some((page.file, page.index))),
            Purpose::Write(page) => (&self.streams[1], Some((page.file, page.index))),
            Purpose::Anon => (&self.streams[2], None),
            _ => (&self.streams[3], Some((0, 0))),
        };
        let next = (
            process,
            place.map(|(file, index)| (file, index.wrapping_add(1))),
        );
        let mut last = Receipt::default();
        if let Some(Stream {
            mut grant,
            left,
            next: expected,
        }) = stream.take()
        {
            grant.color = (self.srm.geometry()).color(grant.color + usize::from(grant.in_turn));
            if left > 0 && expected == (process, place) && (&self.zone).trim(grant.color, 1) == 1 {
                let left = left - 1;
                stream.set(Some(Stream { grant, left, next }));
                return Some(grant.color);
            }
            last = Receipt {
                ticket: grant.ticket,
                used: grant.more - left,
                unused: left,
            };
        }

        self.requests.set(self.requests.get() + 1);
        let mut request = Request {
            purpose,
            pool: 0,
            thread: process,
            process,
            may_exchange: true,
            last,
        };
        loop {
            match self.srm.place(&&self.zone, &request) {
                Choice::Any => return None,
                Choice::Color(grant) => {
                    let (color, left) = (grant.color, grant.more);
                    assert!(left <= MAX_GRANT);
                    stream.set(Some(Stream { grant, left, next }));
                    assert_eq!((&self.zone).trim(color, 1), 1, "chose an empty list");
                    return Some(color);
                }
                Choice::Exchange { color, pages } => {
                    assert!(request.may_exchange, "asked for a forbidden exchange");
                    request.may_exchange = false;
                    request.last = Receipt::default();
                    for _ in 0..pages {
                        self.allocate(process, Purpose::Displaced);
                    }
                    self.zone.bins.borrow_mut()[color] += pages;
                    self.exchanged.set(self.exchanged.get() + pages);
                }
            }
        }
    }

    pub(super) fn read(&self, process: usize, page: FilePage) -> Option<usize> {
        self.allocate(process, Purpose::Read(page))
    }

    /// Reads a whole file.
    pub(super) fn scan(&self, process: usize, file: usize, size: usize) -> Vec<Option<usize>> {
        let read = |index| self.read(process, page(file, index, size));
        (0..size).map(read).collect()
    }

    /// Writes a new file.
    pub(super) fn write(&self, process: usize, file: usize, size: usize) -> Vec<Option<usize>> {
        let write = |index| self.allocate(process, Purpose::Write(page(file, index, index)));
        (0..size).map(write).collect()
    }
}

/// A page of the file with this number, whose identity looks like a kernel address.
pub(super) fn page(file: usize, index: usize, size: usize) -> FilePage {
    FilePage {
        file: 0xffff_8880_0000_0000 + file * 1088,
        index,
        size,
    }
}
