//! Names that promise a format. `mkfs` makes raw files, and gives none of them such a name.

use std::path::Path;

use keelfs_base::Error;

/// An ending, and the name that `qemu-img` has for its format.
const VM_DISKS: [(&str, &str); 8] = [
    ("qcow2", "qcow2"),
    ("qcow", "qcow2"),
    ("qed", "qcow2"),
    ("vmdk", "vmdk"),
    ("vhdx", "vhdx"),
    ("vhd", "vpc -o subformat=fixed,force_size"),
    ("vpc", "vpc -o subformat=fixed,force_size"),
    ("vdi", "vdi"),
];
/// A flat VMDK is a descriptor, and a raw file whose name ends so.
const FLAT_EXTENT: &str = "-flat.vmdk";
/// Compressed files and archives.
const PACKED: [&str; 13] =
    ["gz", "xz", "zst", "bz2", "lz4", "lzma", "zip", "7z", "tar", "tgz", "cpio", "simg", "ova"];
const FILE_SYSTEMS: [&str; 3] = ["iso", "squashfs", "erofs"];

#[derive(Clone, Copy)]
pub struct Promise {
    ending: &'static str,
    qemu_format: Option<&'static str>,
}

impl Promise {
    /// That of the name, or else of the file that it leads to.
    pub fn of(name: &Path) -> Option<Self> {
        Self::of_ending(name).or_else(|| Self::of_ending(&name.canonicalize().ok()?))
    }

    fn of_ending(name: &Path) -> Option<Self> {
        if name.as_os_str().as_encoded_bytes().ends_with(FLAT_EXTENT.as_bytes()) {
            return None;
        }
        let vm_disks = VM_DISKS.map(|(ending, format)| Self { ending, qemu_format: Some(format) });
        let others =
            PACKED.into_iter().chain(FILE_SYSTEMS).map(|ending| Self { ending, qemu_format: None });
        let extension = name.extension()?;
        vm_disks.into_iter().chain(others).find(|it| extension.eq_ignore_ascii_case(it.ending))
    }

    pub fn ending(self) -> &'static str {
        self.ending
    }

    /// Whether a raw copy of a disk could keep it.
    pub fn may_be_raw(self) -> bool {
        FILE_SYSTEMS.contains(&self.ending)
    }

    /// The refusal of a command that could not use a disk of QEMU's making either.
    pub fn other_name(self) -> Error {
        Self { qemu_format: None, ..self }.refusal()
    }

    pub fn refusal(self) -> Error {
        let advice = match self.qemu_format {
            Some(format) => format!(
                "make the disk with `qemu-img create -f {format} FILE SIZE`, and then format it \
                 with --force"
            ),
            None => "give it another name, such as .img".to_owned(),
        };
        let ending = self.ending;
        Error::invalid(format_args!(
            "its name says .{ending}, and it would be a raw image; {advice}"
        ))
    }
}
