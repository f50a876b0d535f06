//! Full images, damaged as memory cards damage them. A seed decides the image and its damage.
//!
//! They are small, so that thousands can be judged in minutes. Never give one to the kernel.

mod blocks;
mod sound;

use std::ops::Range;
use std::path::Path;
use std::sync::OnceLock;

pub use blocks::BlockKind;
use fastrand::Rng;
pub use sound::Sound;
use sound::{SHAPES, Shape};

const MIB: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Damage {
    Zeroed(BlockKind),
    Noisy(BlockKind),
    /// It reads as zeros, or as the ones of erased flash.
    FirstMib,
    /// The file ends early.
    CutTail,
    /// The file has its length, and ends in zeros.
    BlankTail,
    /// Up to 8 bits, most of them in metadata.
    FlippedBits,
    /// Of a batch of changes to a volume without a journal, only some blocks were written.
    PowerCut,
}

/// What a seed has made.
pub struct Case<'a> {
    pub sound: &'a Sound,
    pub damage: Damage,
}

/// Makes each sound image once, when a seed first needs it. Threads can share it.
#[derive(Default)]
pub struct Generator {
    sound: [OnceLock<Sound>; SHAPES.len()],
}

/// Those in `KEELFS_SEEDS`, such as `0..2000`, or else the `usual` ones.
pub fn seeds(usual: Range<u64>) -> Range<u64> {
    std::env::var("KEELFS_SEEDS").map_or(usual, |range| {
        let (start, end) = range.split_once("..").unwrap();
        start.parse().unwrap()..end.parse().unwrap()
    })
}

impl Generator {
    /// Every one of the sound images.
    pub fn sound(&self) -> impl Iterator<Item = &Sound> {
        (0..SHAPES.len()).map(|index| self.shape(index))
    }

    fn shape(&self, index: usize) -> &Sound {
        self.sound[index].get_or_init(|| Sound::make(&SHAPES[index]))
    }

    /// Writes a damaged image to `path`. It always differs from the sound one.
    pub fn write(&self, seed: u64, path: &Path) -> Case<'_> {
        let mut random = Rng::with_seed(seed);
        loop {
            let kind = random.choice(BlockKind::ALL).unwrap();
            let damage = match random.u8(..20) {
                0..5 => Damage::Zeroed(kind),
                5..10 => Damage::Noisy(kind),
                10..12 => Damage::FirstMib,
                12 => Damage::CutTail,
                13 => Damage::BlankTail,
                14..18 => Damage::FlippedBits,
                _ => Damage::PowerCut,
            };
            let suits = |shape: &Shape| damage != Damage::PowerCut || !shape.has_journal;
            let suited: Vec<_> = (0..SHAPES.len()).filter(|it| suits(&SHAPES[*it])).collect();
            let sound = self.shape(random.choice(suited).unwrap());
            if let Some(bytes) = apply(sound, damage, &mut random).filter(|it| *it != sound.bytes) {
                std::fs::write(path, bytes).unwrap();
                return Case { sound, damage };
            }
        }
    }
}

/// `None` if the image has no block of that kind.
fn apply(sound: &Sound, damage: Damage, random: &mut Rng) -> Option<Vec<u8>> {
    let mut bytes = sound.bytes.clone();
    let block_of = |kind, random: &mut Rng| {
        let start = *random.choice(sound.blocks.get(&kind)?)? as usize * sound.block_bytes;
        Some(start..start + sound.block_bytes)
    };
    let tail = random.usize(bytes.len() / 2..bytes.len()) & !511;
    match damage {
        Damage::Zeroed(kind) => bytes[block_of(kind, random)?].fill(0),
        Damage::Noisy(kind) => {
            let block = block_of(kind, random)?;
            random.fill(&mut bytes[block]);
        }
        Damage::FirstMib => {
            bytes[..MIB].copy_from_slice(&vec![if random.bool() { 0 } else { 0xff }; MIB]);
        }
        Damage::CutTail => bytes.truncate(tail),
        Damage::BlankTail => bytes[tail..].copy_from_slice(&vec![0; sound.bytes.len() - tail]),
        Damage::FlippedBits => {
            for _ in 0..random.usize(1..=8) {
                let kind = random.choice(BlockKind::ALL)?;
                let Some(block) = block_of(kind, random) else { continue };
                // Most of a block can be padding, where a bit would harm nothing.
                let used = bytes[block.clone()].iter().rposition(|it| *it != 0).unwrap_or(0);
                bytes[block.start + random.usize(..=used)] ^= 1 << random.u8(..8);
            }
        }
        Damage::PowerCut => {
            let (later, share) = (sound.later.as_ref()?, random.u8(20..=80));
            let blocks = bytes.chunks_mut(sound.block_bytes).zip(later.chunks(sound.block_bytes));
            for (number, (old, new)) in blocks.enumerate() {
                // The superblock's mark of being in use is flushed before any other change.
                if number == 1024 / sound.block_bytes || old != new && random.u8(..100) < share {
                    old.copy_from_slice(new);
                }
            }
        }
    }
    Some(bytes)
}
