//! The hashes that order an indexed directory.

/// MD4's initial state, which stands in for a seed of zeros.
const DEFAULT_SEED: [u32; 4] = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];
/// The largest hash is reserved, to mean the end of a directory.
const HASH_MAX: u32 = 0xffff_fffc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Algorithm {
    Legacy,
    HalfMd4,
    Tea,
}

#[derive(Clone, Copy, Debug)]
pub struct Hasher {
    algorithm: Algorithm,
    /// Whether the bytes of a name count as unsigned, as C's `char` does on ARM.
    is_unsigned: bool,
    seed: [u32; 4],
}

impl Hasher {
    /// `None` for a version that keelfs does not know.
    pub fn new(version: u8, is_unsigned: bool, seed: [u32; 4]) -> Option<Self> {
        let algorithms = [Algorithm::Legacy, Algorithm::HalfMd4, Algorithm::Tea];
        (version < 6).then(|| Self {
            algorithm: algorithms[usize::from(version % 3)],
            is_unsigned: is_unsigned || version >= 3,
            seed: if seed == [0; 4] { DEFAULT_SEED } else { seed },
        })
    }

    /// The low bit is always clear.
    pub fn hash(&self, name: &[u8]) -> u32 {
        let rests = |step| (0..name.len()).step_by(step).map(|start| &name[start..]);
        let hash = match self.algorithm {
            Algorithm::Legacy => self.legacy(name),
            Algorithm::HalfMd4 => {
                rests(32).fold(self.seed, |state, rest| half_md4(state, self.words(rest)))[1]
            }
            Algorithm::Tea => rests(16)
                .fold([self.seed[0], self.seed[1]], |state, rest| tea(state, self.words(rest)))[0],
        };
        (hash & !1).min(HASH_MAX)
    }

    fn widen(&self, byte: u8) -> u32 {
        if self.is_unsigned { byte.into() } else { byte as i8 as u32 }
    }

    /// The start of `rest` as words, padded with its length.
    fn words<const N: usize>(&self, rest: &[u8]) -> [u32; N] {
        let mut words = [(rest.len() as u32).wrapping_mul(0x0101_0101); N];
        for (word, bytes) in words.iter_mut().zip(rest.chunks(4)) {
            *word =
                bytes.iter().fold(*word, |word, byte| (word << 8).wrapping_add(self.widen(*byte)));
        }
        words
    }

    fn legacy(&self, name: &[u8]) -> u32 {
        let (last, _) =
            name.iter().fold((0x12a3_fe2d_u32, 0x37ab_e8f9_u32), |(last, older), byte| {
                let next = older.wrapping_add(last ^ self.widen(*byte).wrapping_mul(7_152_373));
                (if next >> 31 == 0 { next } else { next - 0x7fff_ffff }, last)
            });
        last << 1
    }
}

/// MD4's three rounds, over eight words instead of sixteen.
fn half_md4(start: [u32; 4], words: [u32; 8]) -> [u32; 4] {
    #[inline(always)]
    fn round(
        mut state: [u32; 4],
        words: [u32; 8],
        shifts: [u32; 4],
        constant: u32,
        mix: impl Fn(u32, u32, u32) -> u32,
    ) -> [u32; 4] {
        for (step, word) in words.into_iter().enumerate() {
            let [a, b, c, d] = state;
            let sum = a.wrapping_add(mix(b, c, d)).wrapping_add(word).wrapping_add(constant);
            state = [d, sum.rotate_left(shifts[step % 4]), b, c];
        }
        state
    }
    let pick = |order: [usize; 8]| order.map(|index| words[index]);
    let (second, third) = (pick([1, 3, 5, 7, 0, 2, 4, 6]), pick([3, 7, 2, 6, 1, 5, 0, 4]));
    let state = round(start, words, [3, 7, 11, 19], 0, |x, y, z| x & y | !x & z);
    let state = round(state, second, [3, 5, 9, 13], 0x5a82_7999, |x, y, z| x & y | x & z | y & z);
    let state = round(state, third, [3, 9, 11, 15], 0x6ed9_eba1, |x, y, z| x ^ y ^ z);
    std::array::from_fn(|index| start[index].wrapping_add(state[index]))
}

/// Sixteen cycles of the Tiny Encryption Algorithm, with the name as the key.
fn tea(start: [u32; 2], key: [u32; 4]) -> [u32; 2] {
    let [mut left, mut right] = start;
    for cycle in 1..=16u32 {
        let sum = cycle.wrapping_mul(0x9e37_79b9);
        let mix = |half: u32, low: u32, high: u32| {
            (half << 4).wrapping_add(low) ^ half.wrapping_add(sum) ^ (half >> 5).wrapping_add(high)
        };
        left = left.wrapping_add(mix(right, key[0], key[1]));
        right = right.wrapping_add(mix(left, key[2], key[3]));
    }
    [start[0].wrapping_add(left), start[1].wrapping_add(right)]
}
