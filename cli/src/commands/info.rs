//! `keelfs info`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use keelfs_base::{Printable, Result, printable};
use keelfs_fat::boot::Serial;
use keelfs_image::kind_name;
use serde_json::{Value, json};

use crate::args::ImageOptions;
use crate::process::streams::print;
use crate::{ImageInfo, Info, PartitionInfo, VolumeInfo};

#[derive(Args)]
#[command(
    mut_arg("read_only", |arg| arg.hide(true)),
    mut_arg("cache", |arg| arg.hide(true)),
    after_help = "Examples:
  keelfs info sdcard.img
  keelfs info vm.qcow2 --partition 2 --json"
)]
pub(crate) struct InfoArgs {
    /// A file, a block device, or an NBD URI
    image: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    options: ImageOptions,
}

pub(super) fn info(args: InfoArgs) -> Result<ExitCode> {
    let mut info = Info::new(&args.image);
    info.config = args.options.config(&args.image)?;
    let info = info.run()?;
    match args.json {
        true => print(to_json(&info))?,
        false => print(to_text(&printable(&args.image).to_string(), &info).join("\n"))?,
    }
    Ok(ExitCode::SUCCESS)
}

/// As blkid does, and `UUID=` in fstab.
fn spell_id(volume: &VolumeInfo) -> Option<String> {
    volume.uuid.map(spell_uuid).or(volume.serial.map(|serial| Serial(serial).to_string()))
}

fn spell_uuid(uuid: [u8; 16]) -> String {
    let digits = format!("{:032x}", u128::from_be_bytes(uuid));
    [0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &digits[part]).join("-")
}

pub(super) fn spell_bytes(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10) as usize;
    match power {
        0 => format!("{bytes} B"),
        _ => format!(
            "{:.1} {}iB",
            bytes as f64 / (1u64 << (10 * power)) as f64,
            &" KMGTPE"[power..=power]
        ),
    }
}

fn to_json(info: &ImageInfo) -> Value {
    let label = |it: &VolumeInfo| Printable(&it.label).to_string();
    let partitions = info.partitions.iter().map(|partition| {
        let volume = partition.volume.as_ref();
        json!({
            "number": partition.number,
            "offset": partition.offset,
            "bytes": partition.bytes,
            "name": partition.name,
            "id": partition.id,
            "type": partition.kind,
            "type_name": kind_name(&partition.kind),
            "format": partition.format,
            "label": volume.map(label),
            "uuid": volume.and_then(spell_id),
        })
    });
    let volume = info.volume.as_ref();
    json!({
        "container": info.container,
        "bytes": info.bytes,
        "table": info.table,
        "id": info.id,
        "table_trouble": info.table_trouble,
        "partitions": partitions.collect::<Vec<_>>(),
        "partition": info.partition,
        "format": info.format,
        "label": volume.map(label),
        "uuid": volume.and_then(spell_id),
        "features": volume.map_or(&[][..], |it| &it.features),
        "block_bytes": volume.map(|it| it.block_bytes),
        "blocks": volume.map(|it| it.blocks),
        "free_blocks": volume.map(|it| it.free_blocks),
        "inodes": volume.map(|it| it.inodes),
        "free_inodes": volume.map(|it| it.free_inodes),
        "clean": volume.map(VolumeInfo::is_clean),
        "troubles": volume.map_or(&[][..], |it| &it.troubles),
        "read_only": info.read_only,
    })
}

fn to_text(name: &str, info: &ImageInfo) -> Vec<String> {
    let field = |key: &str, value: String| format!("{:<11}{value}", format!("{key}:"));
    let container = info.container.as_deref().unwrap_or("raw");
    let mut lines =
        vec![field("image", format!("{name}, {container}, {}", spell_bytes(info.bytes)))];
    if let Some(table) = &info.table {
        let id = info.id.as_ref().map(|id| format!("id {id}"));
        let notes = [Some(table.to_uppercase()), id, info.table_trouble.clone()];
        lines.push(field("table", notes.into_iter().flatten().collect::<Vec<_>>().join(", ")));
    }
    if !info.partitions.is_empty() {
        lines.push(format!("\n{:>9} {:>14} {:>11}  HOLDS", "PARTITION", "OFFSET", "SIZE"));
        lines.extend(info.partitions.iter().map(|it| partition_row(it, info.bytes)));
        lines.push(String::new());
    }
    lines.extend(info.partition.map(|number| field("partition", number.to_string())));
    lines.extend(info.format.clone().map(|format| field("format", format)));
    let reason = info.read_only.as_ref().map(|reason| Printable(reason.as_bytes()).to_string());
    let Some(volume) = &info.volume else {
        lines.extend(reason.map(|reason| field("volume", format!("none; {reason}"))));
        return lines;
    };
    if !volume.label.is_empty() {
        lines.push(field("label", Printable(&volume.label).to_string()));
    }
    lines.extend(spell_id(volume).map(|id| field("uuid", id)));
    if !volume.features.is_empty() {
        lines.push(field("features", volume.features.join(" ")));
    }
    let VolumeInfo { blocks, free_blocks, block_bytes, inodes, free_inodes, .. } = *volume;
    let [all, used, free] = [blocks, blocks.saturating_sub(free_blocks), free_blocks]
        .map(|blocks| spell_bytes(blocks.saturating_mul(block_bytes.into())));
    let state = if volume.is_clean() {
        "clean".to_owned()
    } else {
        format!("not clean: {}", volume.troubles.join("; "))
    };
    lines.extend([
        field("size", format!("{all}, {used} used, {free} free")),
        field("blocks", format!("{blocks} of {block_bytes} bytes, {free_blocks} free")),
    ]);
    lines.extend((inodes > 0).then(|| field("inodes", format!("{inodes}, {free_inodes} free"))));
    lines.extend([
        field("state", state),
        field("access", reason.map_or("read and write".into(), |it| format!("read-only: {it}"))),
    ]);
    lines
}

fn partition_row(partition: &PartitionInfo, image_bytes: u64) -> String {
    let PartitionInfo { number, offset, bytes, name, kind, id, format, volume } = partition;
    let claimed = || format!("unknown (type {})", kind_name(kind).unwrap_or(kind));
    let mut notes = vec![format.clone().unwrap_or_else(claimed)];
    let label = volume.as_ref().map(|it| &it.label).filter(|it| !it.is_empty());
    notes.extend(label.map(|label| format!("label {:?}", Printable(label))));
    notes.extend((!name.is_empty()).then(|| format!("name {:?}", Printable(name.as_bytes()))));
    notes.extend((offset.saturating_add(*bytes) > image_bytes).then(|| "cut off".to_owned()));
    notes.extend(kind_name(kind).filter(|_| format.is_some()).map(|name| format!("type {name}")));
    notes.extend(id.as_ref().map(|id| format!("PARTUUID {id}")));
    format!("{number:>9} {offset:>14} {:>11}  {}", spell_bytes(*bytes), notes.join(", "))
}
