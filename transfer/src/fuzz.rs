//! Each parser on any bytes, with what must hold of its results. `fuzz/` calls these, and the tests
//! below call them on seeded damage to sound input. Each says whether the input was accepted.
#![allow(clippy::unwrap_used)]

use std::collections::HashMap;
use std::io::{self, Read, Write};

use keelfs_base::Kind;
use sha2::{Digest, Sha256};

use crate::archive::read_archive;
use crate::container::{ContainerImage, Data, Tree};
use crate::entry::{Body, Entry, Reader};
use crate::job::{Job, Result};
use crate::path::{components, is_plain_name, split_last};
use crate::source_kind::{SourceContext, SourceKind};
use crate::stream::Input;
use crate::stream::disk::{sparse, zip};
use crate::tables::{DeviceTable, FileContexts, Text};
use crate::{Monitor, Stage};

/// Between the layers or the documents of one input.
const SEPARATOR: u8 = 0x1e;
/// A few bytes can stand for a disk of any size.
const UNPACKED_MAX_BYTES: u64 = 4 << 20;

fn job() -> Job<'static> {
    Job::new(&Monitor::new().on_warning(|_| {}), Stage::Copying)
}

fn assert_confined(path: &[u8]) {
    assert!(!path.starts_with(b"/") && components(path).all(is_plain_name), "{path:?}");
}

fn read_all(reader: &mut dyn Reader) -> Result<()> {
    let mut spare = Vec::new();
    while let Some(Entry { path, body, .. }) = reader.next()? {
        assert_confined(&path);
        match &body {
            Body::HardLink(target) => assert_confined(target),
            Body::File { size, runs } => {
                assert!(runs.iter().all(|run| run.start < run.end && run.end <= *size));
                assert!(runs.is_sorted_by(|first, second| first.end <= second.start));
            }
            _ => {}
        }
        body.chunks()
            .take(4)
            .try_for_each(|chunk| reader.borrow_chunk(chunk, &mut spare).map(drop))?;
    }
    Ok(())
}

/// tar or cpio, in any compression.
pub fn archive(input: &[u8]) -> bool {
    let job = job();
    let input = Input::of_stream(&job, input).unpacked();
    input.and_then(|input| read_all(&mut *read_archive(&job, input, b"", false)?)).is_ok()
}

/// An Android sparse file. What is accepted has the size that its header states.
pub fn sparse_disk(input: &[u8]) -> bool {
    struct Counter(u64, u64);
    impl sparse::Sink for Counter {
        fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
            self.1 = self.1.checked_sub(bytes.len() as u64).ok_or(io::ErrorKind::StorageFull)?;
            self.skip(bytes.len() as u64)
        }

        fn skip(&mut self, len: u64) -> io::Result<()> {
            self.0 += len;
            Ok(())
        }
    }
    let mut counter = Counter(0, UNPACKED_MAX_BYTES);
    let is_accepted = sparse::read(input, &mut counter).is_ok();
    let field = |at| u64::from(keelfs_base::le::get_u32(input, at));
    assert!(counter.0 <= field(12) * field(16));
    assert!(!is_accepted || counter.0 == field(12) * field(16));
    is_accepted
}

/// A zip file. The checksum of what is accepted stands in it.
pub fn zipped_disk(input: &[u8]) -> bool {
    let mut disk = Vec::new();
    let opened = zip::open(io::Cursor::new(input));
    let len = opened.and_then(|it| it.take(UNPACKED_MAX_BYTES).read_to_end(&mut disk));
    let is_accepted = len.is_ok_and(|len| (len as u64) < UNPACKED_MAX_BYTES);
    let sum = crc32fast::hash(&disk).to_le_bytes();
    assert!(!is_accepted || input.windows(4).any(|it| it == sum));
    is_accepted
}

/// Every four bytes are an entry, in a world of few names, so that they meet.
pub fn layers(input: &[u8]) -> bool {
    let path = |byte: u8, last: &[&str]| {
        let names = ["", "a/", "b/", "c/"];
        let [first, second, third] = [byte & 3, byte >> 2 & 3, byte >> 4].map(usize::from);
        [names[first], names[second], last[third % last.len()]].concat().into_bytes()
    };
    let (mut tree, mut is_accepted) = (Tree::new(), true);
    tree.start_layer();
    for (offset, &[kind, name, target, _]) in input.as_chunks().0.iter().enumerate() {
        let body = match kind % 8 {
            0 => {
                tree.start_layer();
                continue;
            }
            1 => Body::Symlink(path(target, &["a", "b", "..", "../c", "."])),
            2 => Body::HardLink(path(target, &["a", "b", "c"])),
            3..=5 => Body::Directory,
            _ => Body::File { size: 1, runs: crate::entry::without_holes(1) },
        };
        let path = path(name, &["a", "b", "c", "a", "b", "c", ".wh.a", ".wh..wh..opq"]);
        let data = Data { layer: 0, offset: offset as u64 };
        is_accepted &= tree.add(Entry { path, body, metadata: Default::default() }, data).is_ok();
    }
    let mut made = HashMap::from([(Vec::new(), Body::Directory)]);
    for (Entry { path, body, .. }, _) in tree.sorted() {
        let (parent, name) = split_last(&path);
        assert!(!name.starts_with(b".wh."));
        assert_eq!(made[parent.strip_suffix(b"/").unwrap_or(parent)], Body::Directory);
        assert!(!matches!(&body, Body::HardLink(target) if made[target] == Body::Directory));
        assert!(made.insert(path, body).is_none());
    }
    let (mut named, mut offsets) = (Vec::new(), Vec::new());
    for (Entry { path, body, .. }, data) in tree.in_order_of_data() {
        assert!(!matches!(&body, Body::HardLink(target) if !named.contains(target)));
        offsets.extend(body.runs().first().map(|_| data.offset));
        named.push(path);
    }
    assert!(offsets.is_sorted() && named.len() + 1 == made.len());
    is_accepted
}

/// The documents are blobs, then `index.json` and `manifest.json`. `@N` in one stands for the
/// digest of the Nth, so that damage gets past the digests.
pub fn container(input: &[u8]) -> bool {
    let (mut archive, mut digests) = (tar::Builder::new(Vec::new()), Vec::<String>::new());
    let documents = Vec::from_iter(input.split(|&byte| byte == SEPARATOR).take(10));
    for (index, document) in documents.iter().enumerate() {
        let text = String::from_utf8_lossy(document).into_owned();
        let known = digests.iter().enumerate();
        let text = known.fold(text, |text, (number, hex)| text.replace(&format!("@{number}"), hex));
        digests.push(Sha256::digest(&text).iter().map(|byte| format!("{byte:02x}")).collect());
        let name = match documents.len() - index {
            1 => "manifest.json".to_owned(),
            2 => "index.json".to_owned(),
            _ => format!("blobs/sha256/{}", digests[index]),
        };
        let mut header = tar::Header::new_ustar();
        header.set_size(text.len() as u64);
        archive.append_data(&mut header, name, text.as_bytes()).unwrap();
    }
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(&archive.into_inner().unwrap()).unwrap();
    let spelling = format!("oci-archive:{}", file.path().display());
    let mut container = ContainerImage::spelled("".as_ref(), spelling.as_bytes()).unwrap().unwrap();
    let (job, context) = (job(), SourceContext::default());
    container
        .prepare(&job, &context)
        .and_then(|()| read_all(&mut *container.reader(&job, &context)?))
        .is_ok()
}

/// A table of genext2fs or Buildroot.
pub fn device_table(input: &[u8]) -> bool {
    let Ok(table) = DeviceTable::parse(&job(), &Text::new(b"", input), None) else { return false };
    for Entry { path, body, .. } in table.entries().take(1000) {
        assert_confined(&path);
        assert!(!matches!(body, Body::Special(_, it) if it.major >> 12 > 0 || it.minor >> 20 > 0));
    }
    true
}

/// SELinux's `file_contexts`.
pub fn file_contexts(input: &[u8]) -> bool {
    let Ok(contexts) = FileContexts::parse([&Text::new(b"", input)]) else { return false };
    input.split(u8::is_ascii_whitespace).take(20).all(|word| {
        let found = contexts.label(word.strip_prefix(b"/").unwrap_or(word), Kind::File);
        assert!(!matches!(found, Ok(Some((_, label))) if !label.ends_with(b"\0")));
        found.is_ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sample is accepted, and damage to it is sometimes accepted and sometimes not.
    fn damage(target: fn(&[u8]) -> bool, sample: &[u8], rounds: usize) {
        assert!(target(sample));
        let mut random = fastrand::Rng::with_seed(1);
        let bytes = [sample, b"\0\xff\n.-/9f(\\"].concat();
        let accepted = (0..rounds).filter(|_| {
            let mut input = sample.to_vec();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..input.len());
                let byte = *random.choice(&bytes).unwrap();
                match random.u8(..4) {
                    0 => input.insert(at, byte),
                    1 => _ = input.remove(at),
                    _ => input[at] = byte,
                }
            }
            target(&input)
        });
        let accepted = accepted.count();
        assert!(
            (rounds / 100..rounds - rounds / 100).contains(&accepted),
            "{accepted} of {rounds}"
        );
    }

    fn cpio() -> Vec<u8> {
        let mut bytes = Vec::new();
        for (ino, mode, links, name, data) in [
            (1, 0o40755, 2, ".", ""),
            (2, 0o100644, 2, "a/first", ""),
            (3, 0o120777, 1, "link", "a/first"),
            (2, 0o100644, 2, "second", "data!"),
            (4, 0o20600, 1, "null", ""),
            (0, 0, 1, "TRAILER!!!", ""),
        ] {
            let sum = data.bytes().map(usize::from).sum();
            let fields = [ino, mode, 0, 0, links, 9, data.len(), 0, 0, 1, 3, name.len() + 1, sum];
            let header = fields.map(|field| format!("{field:08X}")).concat();
            for part in [format!("070702{header}{name}\0"), data.to_owned()] {
                bytes.extend(part.bytes());
                bytes.resize(bytes.len().next_multiple_of(4), 0);
            }
        }
        bytes
    }

    #[test]
    fn damaged_cpio_archives() {
        damage(archive, &cpio().repeat(2), 3000);
        assert!((0..cpio().len()).all(|len| !archive(&cpio()[..len])));
    }

    #[test]
    fn damaged_sparse_files() {
        let mut file = io::Cursor::new(Vec::new());
        let mut writer = sparse::SparseWriter::new(&mut file, 21 * 512).unwrap();
        for _ in 0..10 {
            writer.write_zeros(512).and_then(|()| writer.skip(512)).unwrap();
        }
        writer.write(&[7; 512]).and_then(|()| writer.finish()).unwrap();
        let file = file.into_inner();
        damage(sparse_disk, &file, 3000);
        assert!((0..file.len()).all(|len| !sparse_disk(&file[..len])));
    }

    /// With one deflated image, whose numbers are in the fields of zip64.
    fn zip_file() -> Vec<u8> {
        let disk = b"a disk ".repeat(99);
        let mut encoder = flate2::write::DeflateEncoder::new(Vec::new(), Default::default());
        encoder.write_all(&disk).unwrap();
        let (packed, sum) = (encoder.finish().unwrap(), crc32fast::hash(&disk).to_le_bytes());
        let wide = |number: usize| (number as u64).to_le_bytes();
        let local = [&b"PK\x03\x04"[..], &[0; 22], &[5, 0, 0, 0], b"a.img", &packed].concat();
        let start = [&b"PK\x01\x02"[..], &[0; 6], &[8, 0], &[0; 4], &sum, &[0xff; 8]].concat();
        let rest = [&[5, 0, 20, 0][..], &[0; 14], b"a.img", &[1, 0, 16, 0]].concat();
        let entry = [&start[..], &rest, &wide(disk.len()), &wide(packed.len())].concat();
        let end_64 = [&b"PK\x06\x06"[..], &[0; 28], &wide(1), &[0; 8], &wide(local.len())].concat();
        let locator = [&b"PK\x06\x07"[..], &[0; 4], &wide(local.len() + entry.len()), &[0; 4]];
        [&local[..], &entry, &end_64, &locator.concat(), b"PK\x05\x06", &[0; 18]].concat()
    }

    #[test]
    fn damaged_zip_files() {
        let file = zip_file();
        damage(zipped_disk, &file, 3000);
        assert!((0..file.len()).all(|len| !zipped_disk(&file[..len])));
    }

    #[test]
    fn random_layers() {
        let mut random = fastrand::Rng::with_seed(1);
        let accepted = (0..2000).filter(|round| {
            let mut input = vec![0; round % 200];
            random.fill(&mut input);
            layers(&input)
        });
        assert!((20..1980).contains(&accepted.count()));
    }

    #[test]
    fn damaged_catalogs() {
        let documents = [
            "",
            r#"{"os":"linux","architecture":"arm","variant":"v7","rootfs":{"diff_ids":["sha256:@0"]}}"#,
            r#"{"config":{"digest":"sha256:@1"},"layers":[{"digest":"sha256:@0","mediaType":"t"}]}"#,
            r#"{"manifests":[{"digest":"sha256:@2"}]}"#,
            r#"{"manifests":[{"digest":"sha256:@3","annotations":{"io.containerd.image.name":"a:b"}}]}"#,
            r#"[{"Config":"blobs/sha256/@1","RepoTags":["a:c"],"Layers":["blobs/sha256/@0"]}]"#,
        ];
        damage(container, documents.join("\x1e").as_bytes(), 1000);
    }

    #[test]
    fn damaged_device_tables() {
        let table = b"# nodes\n/dev d 755 0 0 - - - - -\n/dev/hda b 640 0 6 3 1 1 1 16\r\n\
            /bin/ping f 755 0 0\n|xattr cap_net_raw+ep\n/srv r -1 www www\n";
        damage(device_table, table, 3000);
    }

    #[test]
    fn damaged_file_contexts() {
        let contexts =
            b"/.* u:r:a\n/bin(/.*)? -d u:r:b:s0\n/lib/ld-[^/]+\\.so -- u:r:c\n/proc <<none>>\n";
        damage(file_contexts, contexts, 1000);
    }
}
