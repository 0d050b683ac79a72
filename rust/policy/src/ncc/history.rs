// SPDX-License-Identifier: GPL-2.0

//! When a node has read a remote page often enough to get a replica of it.

/// Each level of back-off multiplies the threshold by 2 to this power.
const BACKOFF_SHIFT: u32 = 2;
const MAX_BACKOFF: u8 = 5;
/// A replica that served this many reads before a write has paid for its copy.
const WORTHWHILE_READS: u32 = 8;
/// A remedy that did not work is tried again after this many samples.
const SAMPLE_CYCLE: u8 = 16;

/// What one node remembers of one remote page. All zero bits for a page it has not seen.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct History {
    /// Reads since the page was last written.
    reads: u16,
    /// How many replicas in a row were written to before they had paid for themselves.
    backoff: u8,
    /// How often the scan has found the page in use, modulo [`SAMPLE_CYCLE`].
    samples: u8,
    /// Whether the page has been mapped as program text.
    text: bool,
}

/// What to do for a mapped page that is in use from another node.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Remedy {
    /// Nothing yet.
    Wait,
    /// Migrate the original.
    Move,
    /// Unmap it, so that the next fault makes a replica.
    Copy,
}

impl History {
    /// The history that [`History::to_bits`] packed. Any bits give a valid one.
    #[inline]
    pub fn from_bits(bits: u32) -> Self {
        Self {
            reads: bits as u16,
            backoff: (bits >> 16) as u8 & 7,
            samples: (bits >> 19) as u8 % SAMPLE_CYCLE,
            text: bits >> 23 & 1 == 1,
        }
    }

    /// Packs the history for the kernel's table.
    #[inline]
    pub fn to_bits(self) -> u32 {
        u32::from(self.reads)
            | u32::from(self.backoff) << 16
            | u32::from(self.samples) << 19
            | u32::from(self.text) << 23
    }

    /// Counts a remote read, and says whether the page has now earned a replica.
    #[inline]
    pub fn read(&mut self, threshold: u8) -> bool {
        self.reads = self.reads.saturating_add(1);
        self.has_reached(threshold.into())
    }

    #[inline]
    fn has_reached(self, threshold: u32) -> bool {
        let needed = threshold << (u32::from(self.backoff) * BACKOFF_SHIFT);
        u32::from(self.reads) >= needed || self.reads == u16::MAX
    }

    /// Whether the page has earned a replica twice over. In that time, a page that is in as much
    /// use has been read twice, and reclaim can tell it from a cold one.
    pub fn is_proven(self, threshold: u8) -> bool {
        self.has_reached(2 * u32::from(threshold))
    }

    /// The threshold for a file that is being written: one level of back-off in advance.
    pub fn threshold_amid_writes(threshold: u8) -> u8 {
        threshold.saturating_mul(1 << BACKOFF_SHIFT)
    }

    /// Counts a fault on program text, which earns a replica at once: code is run many times, and
    /// once it is mapped nothing would count that.
    pub fn text_fault(&mut self, threshold: u8) -> bool {
        self.text = true;
        self.reads = self
            .reads
            .saturating_add(u16::from(threshold).saturating_sub(1));
        self.read(threshold)
    }

    /// Whether the page has been mapped as program text.
    pub fn is_text(self) -> bool {
        self.text
    }

    /// Counts a sighting of the page's accessed bit; `may_move` if nobody else uses the page.
    ///
    /// The first sighting proves nothing, because mapping a page sets the bit.
    pub fn sampled(&mut self, may_move: bool) -> Remedy {
        self.samples = (self.samples + 1) % SAMPLE_CYCLE;
        match self.samples.checked_sub(self.patience()) {
            Some(0) if may_move => Remedy::Move,
            Some(0 | 1) => {
                self.earn();
                Remedy::Copy
            }
            _ => Remedy::Wait,
        }
    }

    /// Counts a sighting in a process that is busy on several nodes, and says whether to find out
    /// if this node is the page's user. Unless the pass `probes`, that is done only once.
    pub fn sampled_among(&mut self, probes: bool) -> bool {
        let asked = self.has_been_asked();
        self.samples += u8::from(!asked);
        self.has_been_asked() && (probes || !asked)
    }

    /// Whether [`History::sampled_among`] has said so.
    pub fn has_been_asked(self) -> bool {
        self.samples >= self.patience()
    }

    /// The sightings that it takes. A page whose replicas writes keep ending needs more.
    fn patience(self) -> u8 {
        2 + 2 * self.backoff.min(MAX_BACKOFF)
    }

    /// Lets the next fault make a replica.
    pub fn earn(&mut self) {
        self.reads = u16::MAX;
    }

    /// The history after a write to a page that has no replica: counting starts again.
    #[inline]
    pub fn written(self) -> Self {
        Self {
            backoff: self.backoff,
            ..Self::default()
        }
    }

    /// The history after a write has destroyed a replica that served `reads` reads.
    pub fn replica_written(self, reads: u32) -> Self {
        let backoff = if reads < WORTHWHILE_READS {
            (self.backoff + 1).min(MAX_BACKOFF)
        } else {
            self.backoff.saturating_sub(1)
        };
        Self {
            backoff,
            ..Self::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn reads_to_earn(mut history: History, threshold: u8) -> u32 {
        (1..).find(|_| history.read(threshold)).unwrap()
    }

    #[test]
    fn the_papers_threshold_copies_on_the_second_read() {
        assert_eq!(reads_to_earn(History::default(), 2), 2);
    }

    #[test]
    fn a_file_that_is_being_written_needs_more_reads() {
        assert_eq!([2, 100].map(History::threshold_amid_writes), [8, 255]);
    }

    #[test]
    fn a_page_is_proven_at_twice_the_threshold() {
        let mut history = History::default();
        let proven = [(); 4].map(|()| (history.read(2), history.is_proven(2)).1);
        assert_eq!(proven, [false, false, false, true]);
    }

    #[test]
    fn a_write_restarts_the_count() {
        let mut history = History::default();
        history.read(2);
        assert_eq!(history.written().to_bits(), 0);
    }

    #[test]
    fn wasted_replicas_raise_the_threshold_and_useful_ones_lower_it() {
        let once = History::default().replica_written(1);
        let twice = once.replica_written(1);
        assert_eq!(reads_to_earn(once, 2), 8);
        assert_eq!(reads_to_earn(twice.written(), 2), 32);
        assert_eq!(twice.replica_written(100), once);
    }

    #[test]
    fn a_page_written_after_every_few_reads_stops_being_copied() {
        let (mut history, mut copies) = (History::default(), 0);
        for _ in 0..1000 {
            history = match (0..5).position(|_| history.read(2)) {
                Some(before) => {
                    copies += 1;
                    history.replica_written(5 - before as u32)
                }
                None => history.written(),
            };
        }
        assert_eq!(copies, 1);
    }

    #[test]
    fn text_is_copied_at_once_unless_it_keeps_being_rewritten() {
        assert!(History::default().text_fault(2));
        assert!(!History::default().replica_written(1).text_fault(2));
    }

    #[test]
    fn a_page_seen_twice_is_moved_and_failing_that_copied() {
        let mut history = History::default();
        let remedies = [true; 4].map(|may_move| history.sampled(may_move));
        assert_eq!(
            remedies,
            [Remedy::Wait, Remedy::Move, Remedy::Copy, Remedy::Wait]
        );
        assert!(history.read(255));
    }

    #[test]
    fn a_page_of_a_spread_process_is_asked_about_once_and_then_by_probes() {
        let mut history = History::default();
        let asked = [true, false, false, false, true].map(|probes| history.sampled_among(probes));
        assert_eq!(asked, [false, true, false, false, true]);
        assert!((0..100).all(|_| !history.sampled_among(false)));
    }

    #[test]
    fn the_scan_backs_off_from_written_pages_too() {
        let mut history = History::default().replica_written(1).replica_written(1);
        assert_eq!(
            (1..).find(|_| history.sampled(false) == Remedy::Copy),
            Some(6)
        );
    }

    proptest! {
        #![proptest_config(crate::seeded(64))]

        #[test]
        fn any_history_survives_packing_and_can_still_earn(bits: u32, threshold in 1..=255u8) {
            let history = History::from_bits(bits).replica_written(bits % 16);
            prop_assert_eq!(History::from_bits(history.to_bits()), history);
            prop_assert!(reads_to_earn(history, threshold) <= u16::MAX.into());
        }
    }
}
