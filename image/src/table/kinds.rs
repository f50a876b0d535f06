//! The usual names of partition types.

use super::guid::Guid;

/// A word to type, a name to show, and the MBR codes and GUIDs that have them. The word stands for
/// the first of each.
const KINDS: [(&str, &str, &[&str]); 22] = [
    ("linux", "Linux", &["83", "0FC63DAF-8483-4772-8E79-3D69D8477DE4"]),
    ("lvm", "LVM", &["8e", "E6D6D379-F507-44C2-A23C-238F2A3DF928"]),
    ("luks", "LUKS", &["e8", "CA7D7CCB-63ED-4C53-861C-1742536059CC"]),
    ("swap", "swap", &["82", "0657FD6D-A4AB-43C4-84E5-0933C84B4F4F"]),
    ("raid", "RAID", &["fd", "A19D880F-05FC-4D3B-A006-743F0F84911E"]),
    ("esp", "EFI", &["ef", "C12A7328-F81F-11D2-BA4B-00A0C93EC93B"]),
    ("fat", "FAT", &["c", "1", "4", "6", "b", "e"]),
    ("ntfs", "NTFS or exFAT", &["7"]),
    ("bios-boot", "BIOS boot", &["21686148-6449-6E6F-744E-656564454649"]),
    ("prep", "PowerPC PReP boot", &["41", "9E1A2D38-C612-4316-AA26-8B49521E5A8B"]),
    ("xbootldr", "Linux extended boot", &["ea", "BC13C2FF-59E6-4262-A352-B275FD6F7172"]),
    ("root-x86", "Linux root (x86)", &["44479540-F297-41B2-9AF7-D131D5F0458A"]),
    ("root-x86-64", "Linux root (x86-64)", &["4F68BCE3-E8CD-4DB1-96E7-FBCAF984B709"]),
    ("root-arm", "Linux root (ARM)", &["69DAD710-2CE4-4E3C-B16C-21A1D49ABED3"]),
    ("root-arm64", "Linux root (ARM-64)", &["B921B045-1DF0-41C3-AF44-4C6F280D3FAE"]),
    ("root-riscv64", "Linux root (RISC-V-64)", &["72EC70A6-CF74-40E6-BD49-4BDA08E8F224"]),
    ("home", "Linux home", &["933AC7E1-2EB4-4F13-B844-0E14E2AEF915"]),
    ("srv", "Linux server data", &["3B8F8425-20E0-4F3B-907F-1A25A76F98E8"]),
    ("var", "Linux variable data", &["4D21B016-B534-45C2-A9FB-5C16E091FD2D"]),
    ("linux-reserved", "Linux reserved", &["8DA63339-0007-60C0-C436-083AC8230908"]),
    ("basic-data", "Microsoft basic data", &["EBD0A0A2-B9E5-4433-87C0-68B6B72699C7"]),
    ("microsoft-reserved", "Microsoft reserved", &["E3C9E316-0B5C-4DB8-817D-F92DF00215AE"]),
];

/// `kind` is spelt as in a [`Partition`](super::Partition).
pub fn kind_name(kind: &str) -> Option<&'static str> {
    KINDS.iter().find(|(.., kinds)| kinds.contains(&kind)).map(|(_, name, _)| *name)
}

/// The words for types, each with its code in an MBR and its GUID in a GPT, if it has one.
pub fn kind_words() -> impl Iterator<Item = (&'static str, Option<u8>, Option<Guid>)> {
    KINDS.iter().map(|&(word, _, kinds)| {
        let code = kinds.iter().find_map(|kind| u8::from_str_radix(kind, 16).ok());
        (word, code, kinds.iter().find_map(|kind| kind.parse().ok()))
    })
}
