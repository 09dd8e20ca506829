//! Quality levels, and their codes in the two network options of ITU-T G.781.

/// The enhanced code of a level that the plain code tells in full.
pub(super) const NOT_ENHANCED: u8 = 0xff;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum NetworkOption {
    One = 1,
    Two = 2,
}

/// Names with their plain and enhanced codes, best first.
type Levels = &'static [(&'static str, u8, u8)];

const OPTION_ONE: Levels = &[
    ("ePRTC", 0x2, 0x21),
    ("PRTC", 0x2, 0x20),
    ("ePRC", 0x2, 0x23),
    ("PRC", 0x2, NOT_ENHANCED),
    ("SSU-A", 0x4, NOT_ENHANCED),
    ("SSU-B", 0x8, NOT_ENHANCED),
    ("eEEC", 0xb, ENHANCED_EQUIPMENT),
    ("EEC1", 0xb, NOT_ENHANCED),
    ("DNU", DO_NOT_USE, NOT_ENHANCED),
];
const OPTION_TWO: Levels = &[
    ("ePRTC", 0x1, 0x21),
    ("PRTC", 0x1, 0x20),
    ("ePRC", 0x1, 0x23),
    ("PRS", 0x1, NOT_ENHANCED),
    ("STU", 0x0, NOT_ENHANCED),
    ("ST2", 0x7, NOT_ENHANCED),
    ("TNC", 0x4, NOT_ENHANCED),
    ("ST3E", 0xd, NOT_ENHANCED),
    ("eEEC", 0xa, ENHANCED_EQUIPMENT),
    ("ST3", 0xa, NOT_ENHANCED),
    ("PROV", 0xe, NOT_ENHANCED),
    ("DUS", DO_NOT_USE, NOT_ENHANCED),
];
const ENHANCED_EQUIPMENT: u8 = 0x22;
const DO_NOT_USE: u8 = 0xf;

/// A level of one option. The better is the lesser.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Quality {
    rank: usize,
    name: &'static str,
    pub(super) code: u8,
    pub(super) enhanced_code: u8,
}

impl Quality {
    pub(crate) fn name(self) -> &'static str {
        self.name
    }

    pub(crate) fn is_usable(self) -> bool {
        self.code != DO_NOT_USE
    }

    pub(super) fn is_enhanced_equipment(self) -> bool {
        self.enhanced_code == ENHANCED_EQUIPMENT
    }
}

impl NetworkOption {
    fn table(self) -> Levels {
        match self {
            Self::One => OPTION_ONE,
            Self::Two => OPTION_TWO,
        }
    }

    fn level(self, rank: usize) -> Quality {
        let (name, code, enhanced_code) = self.table()[rank];
        Quality { rank, name, code, enhanced_code }
    }

    pub(crate) fn levels(self) -> impl Iterator<Item = Quality> {
        (0..self.table().len()).map(move |rank| self.level(rank))
    }

    /// An enhanced code that does not go with the plain one is left aside.
    pub(super) fn decode(self, code: u8, enhanced_code: u8) -> Option<Quality> {
        let find =
            |enhanced| self.levels().find(|level| (level.code, level.enhanced_code) == (code, enhanced));
        find(enhanced_code).or_else(|| find(NOT_ENHANCED))
    }

    pub(super) fn do_not_use(self) -> Quality {
        self.level(self.table().len() - 1)
    }

    /// That of an ordinary Ethernet equipment clock on its own.
    pub(super) fn equipment(self) -> Quality {
        self.plain(if self == Self::One { 0xb } else { 0xa })
    }

    /// The least that is better than any equipment clock.
    pub(super) fn above_equipment(self) -> Quality {
        self.plain(if self == Self::One { 0x8 } else { 0xd })
    }

    fn plain(self, code: u8) -> Quality {
        self.decode(code, NOT_ENHANCED).unwrap_or(self.do_not_use())
    }
}
