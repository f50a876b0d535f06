//! CRCs as ext4 and jbd2 use them: the running state itself, with no final inversion.

use crc_fast::{CrcAlgorithm, Digest};

#[inline]
fn advance(algorithm: CrcAlgorithm, state: u32, bytes: &[u8]) -> u32 {
    let mut digest = Digest::new_with_init_state(algorithm, state.into());
    digest.update(bytes);
    digest.get_state() as u32
}

#[inline]
pub fn crc32c(state: u32, bytes: &[u8]) -> u32 {
    advance(CrcAlgorithm::Crc32Iscsi, state, bytes)
}

/// The big-endian CRC-32 of version 1 journal checksums.
pub fn crc32_be(state: u32, bytes: &[u8]) -> u32 {
    advance(CrcAlgorithm::Crc32Mpeg2, state, bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_standard_check_values_come_out_in_any_number_of_pieces() {
        assert_eq!(!crc32c(crc32c(!0, b"1234"), b"56789"), 0xe306_9283);
        assert_eq!(crc32_be(crc32_be(!0, b"1234"), b"56789"), 0x0376_e6e7);
    }
}
