//! Android's sparse format: a header, and then chunks of whole blocks. A chunk holds its bytes, or
//! four that fill it, or says that its blocks do not matter. Its bytes are untrusted.

use std::io::{self, Read, Seek, SeekFrom, Write};

use crc32fast::Hasher;
use keelfs_base::Error;
use keelfs_base::le::{get_u16, get_u32, put_u16, put_u32};

const MAGIC: u32 = 0xed26_ff3a;
const MAJOR_VERSION: u16 = 1;
const HEADER_BYTES: usize = 28;
const CHUNK_HEADER_BYTES: usize = 12;

const RAW: u16 = 0xcac1;
const FILL: u16 = 0xcac2;
const DONT_CARE: u16 = 0xcac3;
const CHECKSUM: u16 = 0xcac4;

const STEP_BYTES: u64 = 1 << 20;
/// Older readers count a chunk's bytes in 32 bits.
const CHUNK_MAX_BYTES: u64 = 1 << 30;

/// Takes a disk from its start to its end.
pub trait Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()>;

    /// Passes over zeros.
    fn skip(&mut self, len: u64) -> io::Result<()>;
}

fn require(holds: bool, what: &str) -> io::Result<()> {
    if holds { Ok(()) } else { Err(io::Error::other(what)) }
}

/// Reads a header that has `stated_bytes`, of which the first `N` are known.
fn header<const N: usize>(input: &mut impl Read, stated_bytes: usize) -> io::Result<[u8; N]> {
    let mut known = [0; N];
    input.read_exact(&mut known)?;
    input.read_exact(&mut vec![0; stated_bytes - N]).map(|()| known)
}

/// The CRC of `count` times these bytes, by doubling.
fn repeated(word: [u8; 4], count: u64) -> Hasher {
    let (mut all, mut power) = (Hasher::new(), Hasher::new());
    power.update(&word);
    for bit in 0..u64::BITS - count.leading_zeros() {
        if bit > 0 {
            power.combine(&power.clone());
        }
        if count >> bit & 1 != 0 {
            all.combine(&power);
        }
    }
    all
}

/// Bytes after the last chunk, where some vendors put a signature, are not read.
pub fn read(mut input: impl Read, sink: &mut dyn Sink) -> io::Result<()> {
    let head: [u8; HEADER_BYTES] = header(&mut input, HEADER_BYTES)?;
    require(get_u32(&head, 0) == MAGIC, "it has no magic number")?;
    if get_u16(&head, 4) != MAJOR_VERSION {
        let version = get_u16(&head, 4);
        let cause = format_args!("keelfs does not know version {version} of the sparse format");
        return Err(Error::unsupported(cause).into());
    }
    let [head_bytes, chunk_head_bytes] = [8, 10].map(|at| usize::from(get_u16(&head, at)));
    let [block_bytes, mut blocks_left, chunks] =
        [12, 16, 20].map(|at| u64::from(get_u32(&head, at)));
    require(
        head_bytes >= HEADER_BYTES
            && chunk_head_bytes >= CHUNK_HEADER_BYTES
            && block_bytes > 0
            && block_bytes.is_multiple_of(4)
            && blocks_left * block_bytes <= i64::MAX as u64,
        "its header has an impossible size",
    )?;
    header::<0>(&mut input, head_bytes - HEADER_BYTES)?;

    // The format's checksum covers every block. Android's own writer counts only one block of a
    // fill, and none that does not matter.
    let (mut whole, mut androids) = (Hasher::new(), Hasher::new());
    let verify = |sums: [&Hasher; 2], stated| {
        require(sums.into_iter().any(|it| it.clone().finalize() == stated), "a checksum is wrong")
    };
    let mut buffer = Vec::new();
    for _ in 0..chunks {
        let chunk: [u8; CHUNK_HEADER_BYTES] = header(&mut input, chunk_head_bytes)?;
        let (kind, blocks) = (get_u16(&chunk, 0), u64::from(get_u32(&chunk, 4)));
        require(blocks <= blocks_left, "its chunks have more blocks than its header says")?;
        blocks_left -= blocks;
        let len = blocks * block_bytes;
        let body_bytes = match kind {
            RAW => len,
            FILL => 4,
            DONT_CARE => 0,
            CHECKSUM if blocks == 0 => 4,
            _ => return Err(io::Error::other("a chunk is of no known kind")),
        };
        let stated_bytes = u64::from(get_u32(&chunk, 8));
        require(stated_bytes == chunk_head_bytes as u64 + body_bytes, "a chunk has a wrong size")?;
        let steps = (0..len).step_by(STEP_BYTES as usize);
        let mut steps = steps.map(|done| STEP_BYTES.min(len - done) as usize);
        if kind == RAW {
            let mut sum = Hasher::new();
            for step in steps {
                buffer.resize(step, 0);
                input.read_exact(&mut buffer)?;
                sum.update(&buffer);
                sink.write(&buffer)?;
            }
            [&mut whole, &mut androids].into_iter().for_each(|it| it.combine(&sum));
            continue;
        }
        let word = if kind == DONT_CARE { [0; 4] } else { header(&mut input, 4)? };
        whole.combine(&repeated(word, len / 4));
        if kind == FILL {
            androids.combine(&repeated(word, block_bytes / 4));
        }
        match (kind, u32::from_le_bytes(word)) {
            (CHECKSUM, stated) => verify([&whole, &androids], stated)?,
            (_, 0) => sink.skip(len)?,
            _ => {
                let filled = word.repeat(len.min(STEP_BYTES) as usize / 4);
                steps.try_for_each(|step| sink.write(&filled[..step]))?;
            }
        }
    }
    require(blocks_left == 0, "its chunks have fewer blocks than its header says")?;
    match get_u32(&head, 24) {
        0 => Ok(()),
        stated => verify([&whole, &androids], stated),
    }
}

/// Each piece that it is given has whole blocks of 4 KiB, or ends the disk.
pub struct SparseWriter<W> {
    output: W,
    disk_bytes: u64,
    block_bytes: u64,
    chunks: u32,
    /// The kind and the length of a run that has no bytes of its own, and may go on.
    run: (u16, u64),
}

impl<W: Write + Seek> SparseWriter<W> {
    pub fn new(mut output: W, disk_bytes: u64) -> io::Result<Self> {
        let block_bytes = 1 << disk_bytes.trailing_zeros().min(12);
        if block_bytes < 512 || disk_bytes / block_bytes > u32::MAX.into() {
            return Err(Error::invalid(format_args!(
                "a sparse file holds fewer than 2^32 whole blocks, of 512 to 4096 bytes, and the \
                 disk has {disk_bytes} bytes"
            ))
            .into());
        }
        output.write_all(&[0; HEADER_BYTES])?;
        Ok(Self { output, disk_bytes, block_bytes, chunks: 0, run: (FILL, 0) })
    }

    /// `bytes` are few enough for one chunk.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.end_run()?;
        self.chunk(RAW, bytes.len() as u64, bytes)
    }

    pub fn write_zeros(&mut self, len: u64) -> io::Result<()> {
        self.extend_run(FILL, len)
    }

    /// These blocks do not matter.
    pub fn skip(&mut self, len: u64) -> io::Result<()> {
        self.extend_run(DONT_CARE, len)
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.end_run()?;
        let mut head = [0; HEADER_BYTES];
        put_u32(&mut head, 0, MAGIC);
        put_u16(&mut head, 4, MAJOR_VERSION);
        put_u16(&mut head, 8, HEADER_BYTES as u16);
        put_u16(&mut head, 10, CHUNK_HEADER_BYTES as u16);
        put_u32(&mut head, 12, self.block_bytes as u32);
        put_u32(&mut head, 16, (self.disk_bytes / self.block_bytes) as u32);
        put_u32(&mut head, 20, self.chunks);
        self.output.seek(SeekFrom::Start(0))?;
        self.output.write_all(&head).and_then(|()| self.output.flush())
    }

    fn extend_run(&mut self, kind: u16, len: u64) -> io::Result<()> {
        if self.run.0 != kind {
            self.end_run()?;
        }
        self.run = (kind, self.run.1 + len);
        Ok(())
    }

    fn end_run(&mut self) -> io::Result<()> {
        while let (kind, left @ 1..) = self.run {
            let len = left.min(CHUNK_MAX_BYTES);
            self.chunk(kind, len, if kind == FILL { &[0; 4] } else { &[] })?;
            self.run.1 -= len;
        }
        Ok(())
    }

    fn chunk(&mut self, kind: u16, len: u64, body: &[u8]) -> io::Result<()> {
        let mut head = [0; CHUNK_HEADER_BYTES];
        put_u16(&mut head, 0, kind);
        put_u32(&mut head, 4, (len / self.block_bytes) as u32);
        put_u32(&mut head, 8, (CHUNK_HEADER_BYTES + body.len()) as u32);
        self.chunks += 1;
        self.output.write_all(&head).and_then(|()| self.output.write_all(body))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Sink for Vec<u8> {
        fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
            self.write_all(bytes)
        }

        fn skip(&mut self, len: u64) -> io::Result<()> {
            self.write_all(&vec![0; len as usize])
        }
    }

    #[test]
    fn either_kind_of_checksum_is_verified() {
        let (data, fill) = ([7; 4096], b"fill".repeat(1024));
        let disk = [&data[..], &fill, &fill, &fill, &[0; 8192]].concat();
        let [whole, androids] = [&disk[..], &disk[..8192]].map(crc32fast::hash);
        for (sum, is_right) in [(whole, true), (androids, true), (whole ^ 1, false)] {
            let (mut file, mut found) = (io::Cursor::new(Vec::new()), Vec::new());
            let mut writer = SparseWriter::new(&mut file, disk.len() as u64).unwrap();
            writer.write(&data).unwrap();
            writer.chunk(FILL, 3 * 4096, b"fill").unwrap();
            writer.chunk(DONT_CARE, 8192, &[]).unwrap();
            writer.chunk(CHECKSUM, 0, &sum.to_le_bytes()).unwrap();
            writer.finish().unwrap();
            assert_eq!(read(&file.get_ref()[..], &mut found).is_ok(), is_right);
            assert!(found == disk);
        }
    }
}
