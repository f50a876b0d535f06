//! The formats of archives, told from their first bytes or from a file's name.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use keelfs_base::Error;

use crate::cpio::{CpioReader, CpioWriter, is_cpio};
use crate::entry::{self, Reader};
use crate::job::{Job, Named, Result};
use crate::monitor::{Monitor, Stage};
use crate::stream::{Compression, Input, Output};
use crate::tar::{TarReader, TarWriter, starts_with_header};

/// Endings that promise an archive, a package or a disk image that `export` does not write.
const FOREIGN_ENDINGS: &str = "7z ar cab cramfs deb dmg erofs ext2 ext3 ext4 iso jar jffs2 lha \
    lzh qcow2 rar rpm sfs sqfs sqsh squashfs ubifs vdi vhd vhdx vmdk wim xar zip";

/// An empty tar archive is all zeros. An image has shown its signature by here.
const EMPTY_MAX_BYTES: u64 = 1 << 20;

/// How the entries of an archive are laid out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ArchiveFormat {
    /// tar, in the PAX format.
    #[default]
    Tar,
    /// cpio in the "newc" format, as Linux's initramfs has it. It holds no extended attributes,
    /// no holes, no fractions of a second, and no file of 4 GiB.
    Cpio,
}

impl ArchiveFormat {
    /// What a file's ending promises, or the one before that of its compression.
    pub(crate) fn for_name(path: &Path) -> Result<Self> {
        let ending_of = |path: &Path| path.extension().unwrap_or_default().to_ascii_lowercase();
        let mut ending = ending_of(path);
        if ending != "cpgz" && Compression::for_name(path).is_ok_and(|it| it != Compression::None) {
            ending = ending_of(&path.with_extension(""));
        }
        match ending.to_str().unwrap_or_default() {
            "cpio" | "cpgz" | "newc" => Ok(Self::Cpio),
            other if FOREIGN_ENDINGS.split(' ').any(|it| it == other) => {
                Err(Error::unsupported(format_args!("cannot write .{other}; use .tar or .cpio")))
            }
            _ => Ok(Self::Tar),
        }
    }
}

/// Whether a regular file is an archive, perhaps compressed. One that cannot be read counts as one.
pub fn is_archive(path: &Path) -> bool {
    let (job, mut head) = (Job::new(&Monitor::new(), Stage::Measuring), Vec::new());
    let Ok(file) = File::open(path) else { return true };
    let Ok(input) = Input::of_stream(&job, file).unpacked() else { return true };
    input.take(EMPTY_MAX_BYTES).read_to_end(&mut head).is_err()
        || starts_with_header(&head)
        || is_cpio(&head)
        || (head.len() as u64) < EMPTY_MAX_BYTES && head.iter().all(|&byte| byte == 0)
}

/// Reads unpacked bytes. `is_layer` has a tar archive read as a container image's layers are.
pub fn read_archive<'a>(
    job: &'a Job<'a>,
    mut input: Input<'a>,
    name: &'a [u8],
    is_layer: bool,
) -> Result<Box<dyn Reader + 'a>> {
    match input.peek(512).named(name)? {
        head if is_cpio(head) && !starts_with_header(head) => {
            Ok(Box::new(CpioReader::new(job, input, name)))
        }
        _ if is_layer => Ok(Box::new(TarReader::of_layer(job, input, name))),
        [] => Err(Error::invalid("not a tar archive: it is empty")).named(name),
        _ => Ok(Box::new(TarReader::new(job, input, name))),
    }
}

pub fn write_archive<'a>(
    job: &'a Job<'a>,
    reader: &mut dyn Reader,
    format: ArchiveFormat,
    output: Output<'a>,
) -> Result<()> {
    match format {
        ArchiveFormat::Tar => {
            let mut writer = TarWriter::new(job, output);
            entry::copy(job, reader, &mut writer).and_then(|()| writer.close())
        }
        ArchiveFormat::Cpio => {
            let mut writer = CpioWriter::new(job, output);
            entry::copy(job, reader, &mut writer).and_then(|()| writer.close())
        }
    }
}
