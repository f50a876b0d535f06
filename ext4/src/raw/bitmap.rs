//! Bitmaps of one block each, in which a set bit means "in use".

use std::ops::Range;

/// The first bit in `range` that has `value`.
#[inline]
pub fn find(bitmap: &[u8], range: Range<usize>, value: bool) -> Option<usize> {
    let (words, _) = bitmap.as_chunks::<8>();
    let flip = if value { 0 } else { u64::MAX };
    let mut mask = u64::MAX << (range.start % 64);
    for (index, word) in
        words.iter().enumerate().take(range.end.div_ceil(64)).skip(range.start / 64)
    {
        let candidates = (u64::from_le_bytes(*word) ^ flip) & mask;
        if candidates != 0 {
            let bit = index * 64 + candidates.trailing_zeros() as usize;
            return (bit < range.end).then_some(bit);
        }
        mask = u64::MAX;
    }
    None
}

/// The runs of bits in `range` that have `value`.
pub fn runs(
    bitmap: &[u8],
    mut range: Range<usize>,
    value: bool,
) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let first = find(bitmap, range.clone(), value)?;
        range.start = find(bitmap, first..range.end, !value).unwrap_or(range.end);
        Some(first..range.start)
    })
}

/// A block in which the first `bits` are clear. Those past the end of a group are set.
pub fn empty(block_bytes: usize, bits: usize) -> Vec<u8> {
    let mut bitmap = vec![0xff; block_bytes];
    fill(&mut bitmap, 0..bits, false);
    bitmap
}

#[inline]
pub fn get(bitmap: &[u8], bit: usize) -> bool {
    bitmap[bit / 8] >> (bit % 8) & 1 != 0
}

pub fn fill(bitmap: &mut [u8], range: Range<usize>, value: bool) {
    let mut bit = range.start;
    while bit < range.end {
        let whole_bytes = if bit.is_multiple_of(8) { (range.end - bit) / 8 } else { 0 };
        if whole_bytes > 0 {
            bitmap[bit / 8..][..whole_bytes].fill(if value { 0xff } else { 0 });
            bit += whole_bytes * 8;
        } else {
            bitmap[bit / 8] = bitmap[bit / 8] & !(1 << (bit % 8)) | u8::from(value) << (bit % 8);
            bit += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_range_is_filled_and_found_exactly() {
        for start in 0..140 {
            for end in start + 1..140 {
                let mut bitmap = [0; 24];
                fill(&mut bitmap, start..end, true);
                assert!((0..192).all(|bit| get(&bitmap, bit) == (start..end).contains(&bit)));
                assert_eq!(find(&bitmap, 0..192, true), Some(start));
                assert_eq!(find(&bitmap, start..192, false), Some(end));
                assert_eq!(find(&bitmap, start..end, false), None);
            }
        }
    }
}
