//! The block map that bmaptool reads, in its version 2.0: each range of blocks with its SHA-256.

use std::fmt::Write;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use sha2::{Digest, Sha256};

use super::map::BLOCK_BYTES;

const DIGEST_DIGITS: usize = 64;

pub struct Bmap {
    disk_bytes: u64,
    mapped_blocks: u64,
    /// One for each range that has ended.
    lines: String,
    range: Range<u64>,
    hash: Sha256,
}

fn hexadecimal(hash: Sha256) -> String {
    hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Bmap {
    pub fn new(disk_bytes: u64) -> Self {
        Self {
            disk_bytes,
            mapped_blocks: 0,
            lines: String::new(),
            range: 0..0,
            hash: Sha256::new(),
        }
    }

    /// The bytes come in the order of the disk.
    pub fn add(&mut self, offset: u64, bytes: &[u8]) {
        if offset != self.range.end {
            self.end_range();
            self.range.start = offset;
        }
        self.range.end = offset + bytes.len() as u64;
        self.hash.update(bytes);
    }

    pub fn add_zeros(&mut self, offset: u64, len: u64) {
        static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
        for done in (0..len).step_by(ZEROS.len()) {
            self.add(offset + done, &ZEROS[..(len - done).min(ZEROS.len() as u64) as usize]);
        }
    }

    fn end_range(&mut self) {
        if self.range.is_empty() {
            return;
        }
        let [first, last] = [self.range.start, self.range.end - 1].map(|it| it / BLOCK_BYTES);
        let blocks = if first == last { first.to_string() } else { format!("{first}-{last}") };
        let digest = hexadecimal(std::mem::take(&mut self.hash));
        let _ = writeln!(self.lines, "        <Range chksum=\"{digest}\"> {blocks} </Range>");
        self.mapped_blocks += last + 1 - first;
    }

    /// Fills an empty file, and syncs it.
    pub fn write(mut self, file: &File) -> io::Result<()> {
        self.end_range();
        let Self { disk_bytes, mapped_blocks, lines, .. } = self;
        let blocks = disk_bytes.div_ceil(BLOCK_BYTES);
        let head = format!(
            "<?xml version=\"1.0\" ?>
<bmap version=\"2.0\">
    <ImageSize> {disk_bytes} </ImageSize>
    <BlockSize> {BLOCK_BYTES} </BlockSize>
    <BlocksCount> {blocks} </BlocksCount>
    <MappedBlocksCount> {mapped_blocks} </MappedBlocksCount>
    <ChecksumType> sha256 </ChecksumType>
    <BmapFileChecksum> "
        );
        // The file's own checksum is taken with zeros in its place.
        let mut text = format!(
            "{head}{} </BmapFileChecksum>\n    <BlockMap>\n{lines}    </BlockMap>\n</bmap>\n",
            "0".repeat(DIGEST_DIGITS)
        );
        let digest = hexadecimal(Sha256::new_with_prefix(&text));
        text.replace_range(head.len()..head.len() + DIGEST_DIGITS, &digest);
        file.write_all_at(text.as_bytes(), 0).and_then(|()| file.sync_all())
    }
}
