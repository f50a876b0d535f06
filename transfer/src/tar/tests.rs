//! The reader against damaged archives.

use tar::{Builder, EntryType, Header};

use super::header::{BLOCK_BYTES, has_valid_checksum, parse_number};
use super::{TarReader, sparse};
use crate::entry::{Body, Reader};
use crate::job::{Job, Result};
use crate::path::{components, is_plain_name};
use crate::stream::Input;
use crate::{Monitor, Stage};

fn sample() -> Vec<u8> {
    let mut builder = Builder::new(Vec::new());
    let mut add = |kind, path: &str, records: &[(&str, &str)], data: &[u8]| {
        let records = records.iter().map(|(key, value)| (*key, value.as_bytes()));
        builder.append_pax_extensions(records).unwrap();
        let mut header = Header::new_gnu();
        header.set_entry_type(kind);
        header.set_size(data.len() as u64);
        header.set_link_name("a/b/plain").unwrap();
        builder.append_data(&mut header, path, data).unwrap();
    };
    let metadata = [("mtime", "-1.5"), ("SCHILY.xattr.user.a", "b"), ("uid", "100000")];
    add(EntryType::Regular, "a/b/plain", &metadata, &[1; 1025]);
    add(EntryType::Link, &"n".repeat(200), &[], b"");
    let map = [("GNU.sparse.size", "9000"), ("GNU.sparse.map", "0,512,8192,3")];
    add(EntryType::Regular, "listed", &map, &[1; 515]);
    let far = [(1 << 30) - 1..(1 << 30) + 1, (1 << 30) + 4096..(1 << 30) + 4097];
    let size = [("GNU.sparse.major", "1"), ("GNU.sparse.realsize", "2000000000")];
    add(
        EntryType::Regular,
        "mapped",
        &size,
        &[sparse::encode(2_000_000_000, &far), vec![1; 3]].concat(),
    );
    builder.into_inner().unwrap()
}

fn read_everything(archive: &[u8]) -> Result<usize> {
    let job = Job::new(&Monitor::new().on_warning(|_| {}), Stage::Copying);
    let input = Input::of_stream(&job, archive).unpacked()?;
    let (mut reader, mut entries) = (TarReader::new(&job, input, b"sample"), 0);
    while let Some(entry) = reader.next()? {
        assert!(components(&entry.path).all(is_plain_name), "{entry:?}");
        if let Body::File { size, runs } = &entry.body {
            assert!(runs.iter().all(|run| run.start < run.end && run.end <= *size), "{entry:?}");
            reader.read(0, &mut vec![0; entry.body.data_bytes().min(600) as usize])?;
        }
        entries += 1;
    }
    Ok(entries)
}

#[test]
fn a_cut_anywhere_before_the_end_marker_is_an_error() {
    let sample = sample();
    assert_eq!(read_everything(&sample).unwrap(), 4);
    for len in (0..sample.len() - BLOCK_BYTES).step_by(16) {
        assert!(read_everything(&sample[..len]).is_err(), "{len} bytes");
    }
}

#[test]
fn damage_gives_errors_or_sound_entries() {
    let (sample, mut random) = (sample(), fastrand::Rng::with_seed(1));
    let in_use: Vec<usize> = (0..sample.len()).filter(|&at| sample[at] > 1).collect();
    let mut refused = 0;
    for _ in 0..2000 {
        let mut damaged = sample.clone();
        for _ in 0..random.usize(1..5) {
            let at = *random.choice(&in_use).unwrap();
            let byte = *random.choice(b"\0\n\x80\xff ./,-0179SgxLK").unwrap();
            damaged[at..at + random.usize(1..4)].fill(byte);
        }
        // With a wrong checksum, nothing else in a header would be looked at.
        let blocks = damaged.as_chunks_mut::<BLOCK_BYTES>().0.iter_mut();
        for (block, _) in blocks.zip(sample.as_chunks().0).filter(|pair| has_valid_checksum(pair.1))
        {
            let mut header = Header::from_byte_slice(block).clone();
            header.set_cksum();
            *block = *header.as_bytes();
        }
        refused += usize::from(read_everything(&damaged).is_err());
    }
    assert!((100..1900).contains(&refused), "{refused} were refused");
}

#[test]
fn numbers_are_octal_or_signed_base_256() {
    assert_eq!(parse_number(b" 0000644 \0"), Some(0o644));
    assert_eq!(parse_number(b"\0\0\0\0"), Some(0));
    assert_eq!(parse_number(b"\x80\0\0\0\0\x2d\xc6\xc0"), Some(3_000_000));
    assert_eq!(parse_number(&[0xff; 12]), Some(-1));
    assert_eq!(parse_number(b"\x80\xff\xff\xff\0\0\0\0\0\0\0\0"), None);
    assert_eq!(parse_number(b"0009"), None);
}
