//! The commands that a user is told to run next, ready for a shell.
//!
//! Each runs only if the one before has worked. None replaces a file, or can write past the volume.

use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use keelfs_image::{Extent, Image, Part};
use keelfs_supervisor::Config;

use super::work::Diagnosis;

fn quoted(word: &[u8]) -> String {
    let is_plain = |it: char| it.is_alphanumeric() || "/._-+:,=@".contains(it);
    match str::from_utf8(word) {
        Ok(text) if text.chars().all(is_plain) => text.to_owned(),
        Ok(text) if !text.contains(char::is_control) => {
            format!("'{}'", text.replace('\'', r"'\''"))
        }
        _ => format!("$'{}'", word.escape_ascii()),
    }
}

/// It cannot be taken for an option.
fn spelled(path: &Path) -> Vec<u8> {
    let bytes = path.as_os_str().as_encoded_bytes();
    [if bytes.starts_with(b"-") { &b"./"[..] } else { b"" }, bytes].concat()
}

/// `keelfs COMMAND IMAGE`, then `operand`, then the options that choose the same volume.
pub fn keelfs(command: &str, config: &Config, operand: Option<&str>) -> String {
    let mut words = vec![format!("keelfs {command}"), quoted(&spelled(&config.image))];
    words.extend(operand.map(str::to_owned));
    match config.part {
        Part::Automatic => {}
        Part::Partition(number) => words.push(format!("--partition {number}")),
        Part::Offset(bytes) => words.push(format!("--offset {bytes}")),
    }
    words.extend(config.allow_backing.then(|| "--allow-backing".to_owned()));
    words.join(" ")
}

/// A sentence, and the commands that run e2fsck or fsck.vfat on the volume.
pub fn fsck(config: &Config, image: &Image, found: &Diagnosis) -> String {
    let new_file = |ending: &str| {
        let mut name = config.image.file_stem().unwrap_or_default().to_owned();
        name.push(ending);
        spelled(Path::new(&name))
    };
    let (mut disk, mut commands, mut result) = (spelled(&config.image), Vec::new(), None);
    let is_device = image.host_file().is_some_and(|it| it.file_type().is_block_device());
    if !(image.raw_file().is_some() || is_device && image.vm_format().is_none()) {
        let copy = new_file("-mended.raw");
        let backing = if config.allow_backing { " --allow-backing" } else { "" };
        commands.push(format!("keelfs convert {} {}{backing}", quoted(&disk), quoted(&copy)));
        (disk, result) = (copy.clone(), Some(copy));
    }

    let Extent { offset, len } = image.volume();
    let program = if found.is_fat { "fsck.vfat" } else { "e2fsck -f" };
    // Neither program can be told where the volume must end. It goes by the volume's own size, or
    // else by that of any backup.
    let is_bounded = found.stated_bytes.is_some_and(|bytes| bytes <= len);
    // e2fsck takes what follows a question mark for options. fsck.vfat takes no offset.
    if is_bounded && if found.is_fat { offset == 0 } else { !disk.contains(&b'?') } {
        let options = if offset == 0 { String::new() } else { format!("?offset={offset}") };
        commands.push(format!("{program} {}", quoted(&[&disk, options.as_bytes()].concat())));
    } else {
        let mut copy = new_file("-volume.raw");
        copy.retain(|byte| *byte != b'?');
        let (whole, part) = (quoted(&disk), quoted(&copy));
        let range = format!("iflag=skip_bytes,count_bytes skip={offset} count={len}");
        commands.push(format!("dd bs=1M if={whole} of={part} conv=excl {range}"));
        if is_bounded {
            // Both exit with 1 when they have mended something.
            commands.push(format!("{{ {program} {part} || test $? = 1; }}"));
            let place = format!("oflag=seek_bytes seek={offset} conv=notrunc,fsync");
            commands
                .extend([format!("dd bs=1M if={part} of={whole} {place}"), format!("rm {part}")]);
        } else {
            commands.extend(result.replace(copy).map(|_| format!("rm {whole}")));
            commands.extend(found.stated_bytes.map(|bytes| format!("truncate -s {bytes} {part}")));
            commands.push(format!("{program} {part}"));
        }
    }
    let subject = result.map_or("it".to_owned(), |name| format!("a copy, {}", quoted(&name)));
    format!(
        "Then this mends {subject}, and may delete what is damaged:\n  {}",
        commands.join(" &&\n  ")
    )
}
