// SPDX-License-Identifier: GPL-2.0

//! From a cache's geometry to its colours.

/// The most colours that are supported.
pub const MAX_COLORS: usize = 1024;
const MAX_SLICES: usize = 256;
/// For a processor that does not describe its cache: the paper's.
pub const FALLBACK_COLORS: usize = 64;

/// The order of a *group*: a small folio, whose neighbouring colours count as one.
pub const GROUP_ORDER: u8 = 2;
/// With fewer colours than this, a group's would be too much of the cache.
const MIN_COLORS_FOR_GROUPS: usize = 32;

/// The last-level cache, as the processor describes it. All 0 if it does not.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cache {
    /// 1 is nearest to the CPU.
    pub level: usize,
    /// Lines in a set.
    pub ways: usize,
    /// Number of sets.
    pub sets: usize,
    /// Bytes in a line.
    pub line_size: usize,
}

impl Cache {
    /// No processor is known to index one slice of a shared cache with more bytes than this.
    const SLICE_WAY_BYTES: usize = 128 << 10;

    fn way_bytes(&self) -> usize {
        self.sets.saturating_mul(self.line_size)
    }

    /// The colours that the address bits above a page select, or `None` if there are none.
    ///
    /// Only a power of two of the sets can be chosen by address bits; a hash picks among the rest.
    pub fn colors(&self, page_size: usize) -> Option<usize> {
        let indexed = 1usize.checked_shl(self.way_bytes().trailing_zeros())?;
        let colors = indexed.checked_div(page_size)?.min(MAX_COLORS);
        (colors >= 2).then_some(colors)
    }

    /// How to colour it, or `None` if it has no colours. A way that is too large for one slice is
    /// taken to be spread over several, in each of which a colour has its sets.
    pub fn geometry(&self, page_size: usize) -> Option<Geometry> {
        let mut colors = self.colors(page_size)?;
        let mut slices = 1;
        if self.level >= 3 && self.way_bytes() > Self::SLICE_WAY_BYTES {
            colors = colors.min(Self::SLICE_WAY_BYTES.checked_div(page_size)?.max(2));
            slices = self
                .way_bytes()
                .checked_div(colors.saturating_mul(page_size))?;
        }
        Geometry::new(colors, self.ways).map(|geometry| Geometry {
            slices: slices.clamp(1, MAX_SLICES),
            ..geometry
        })
    }

    /// Whether the cache is probably made of slices that a hash of the address selects.
    pub fn looks_hashed(&self) -> bool {
        let sliced = self.level >= 3 && self.way_bytes() > Self::SLICE_WAY_BYTES;
        sliced || (self.sets != 0 && !self.sets.is_power_of_two())
    }
}

/// The cache as the policy sees it.
///
/// # Invariants
///
/// `colors` is a power of two in `2..=MAX_COLORS`, `ways` is in `1..=64`, and `slices` in
/// `1..=MAX_SLICES`.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    colors: usize,
    ways: usize,
    slices: usize,
}

impl Geometry {
    /// `None` unless `colors` is a power of two from 2 to [`MAX_COLORS`]. 0 `ways` is unknown.
    pub fn new(colors: usize, ways: usize) -> Option<Self> {
        let ways = if ways == 0 { 16 } else { ways.min(64) };
        let valid = colors.is_power_of_two() && (2..=MAX_COLORS).contains(&colors);
        valid.then_some(Self {
            colors,
            ways,
            slices: 1,
        })
    }

    /// The same cache in units of `order`, whose colours it then counts.
    #[inline]
    pub fn in_units(&self, order: u8) -> Self {
        match order {
            0 => *self,
            _ => Self {
                colors: (self.colors >> order).max(2),
                ..*self
            },
        }
    }

    /// Whether files can have groups and still be confined.
    pub fn suits_groups(&self) -> bool {
        self.colors >= MIN_COLORS_FOR_GROUPS
    }

    /// The number of colours.
    pub fn colors(&self) -> usize {
        self.colors
    }

    /// The pages of one colour that the cache holds.
    pub fn ways(&self) -> usize {
        self.ways * self.slices
    }

    /// Over how many slices a hash spreads each page.
    #[inline]
    pub fn slices(&self) -> usize {
        self.slices
    }

    /// The pages that the cache holds.
    pub fn capacity(&self) -> usize {
        self.colors.saturating_mul(self.ways())
    }

    /// Each colour's share of some pages.
    pub fn per_color(&self, pages: usize) -> usize {
        pages.checked_div(self.colors).unwrap_or(0)
    }

    /// `number` modulo the number of colours.
    pub fn color(&self, number: usize) -> usize {
        number & (self.colors - 1)
    }
}
