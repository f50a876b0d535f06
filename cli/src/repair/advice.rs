//! The commands that a user is told to run next, ready for a shell.

use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use keelfs_base::printable;
use keelfs_image::{Extent, Image, Part};
use keelfs_supervisor::Config;

/// Names for the files that the commands make.
const WHOLE_COPY: &str = "keelfs-disk.raw";
const VOLUME_COPY: &str = "keelfs-volume.raw";

fn quoted(text: &str) -> String {
    match text.chars().all(|it| it.is_alphanumeric() || "/._-+:,=@".contains(it)) {
        true => text.to_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

/// It cannot be taken for an option.
fn spelled(path: &Path) -> String {
    let text = printable(path).to_string();
    if text.starts_with('-') { format!("./{text}") } else { text }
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

/// The commands that run e2fsck or fsck.vfat on the volume, and leave the result in the image.
pub fn fsck(config: &Config, image: &Image, is_fat: bool) -> Vec<String> {
    let name = spelled(&config.image);
    let is_device = image.host_file().is_some_and(|it| it.file_type().is_block_device());
    if image.raw_file().is_some() || is_device && image.vm_format().is_none() {
        return fsck_raw(&name, image.volume(), is_fat);
    }
    let (name, backing) =
        (quoted(&name), if config.allow_backing { " --allow-backing" } else { "" });
    let mut commands = vec![format!("keelfs convert {name} {WHOLE_COPY}{backing}")];
    commands.extend(fsck_raw(WHOLE_COPY, image.volume(), is_fat));
    commands.push(format!("keelfs convert {WHOLE_COPY} {name} --force"));
    commands
}

fn fsck_raw(name: &str, Extent { offset, len }: Extent, is_fat: bool) -> Vec<String> {
    let program = if is_fat { "fsck.vfat" } else { "e2fsck -f" };
    // e2fsck takes what follows a question mark for options. fsck.vfat has no way to take an offset.
    match (offset, is_fat, name.contains('?')) {
        (0, true, _) | (0, false, false) => vec![format!("{program} {}", quoted(name))],
        (_, false, false) => {
            vec![format!("{program} {}", quoted(&format!("{name}?offset={offset}")))]
        }
        _ => {
            let (name, dd) = (quoted(name), "dd bs=1M");
            vec![
                format!(
                    "{dd} if={name} of={VOLUME_COPY} iflag=skip_bytes,count_bytes skip={offset} count={len}"
                ),
                format!("{program} {VOLUME_COPY}"),
                format!(
                    "{dd} if={VOLUME_COPY} of={name} oflag=seek_bytes seek={offset} conv=notrunc,fsync"
                ),
            ]
        }
    }
}
