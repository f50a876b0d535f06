//! How the values in a disk's file are spelled.

use std::path::PathBuf;

use keelfs_image::{DiskLayout, ExactSize, Guid};
use toml::de::DeValue;

use super::keys::{Parsed, Refusal};
use crate::Free;
use crate::args::parse_size;

pub fn text(value: &DeValue<'_>) -> Parsed<String> {
    match value {
        DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            Err(Refusal::new("it is not in UTF-8; save the file as that"))
        }
        DeValue::String(text) if text.contains(char::is_control) => {
            Err(Refusal::new("it holds a control character; write / between the names of a path"))
        }
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(number) => Err(Refusal::offering("expected a string", number)),
        _ => Err(Refusal::new("expected a string in quotes")),
    }
}

/// A string, or a number as it was written.
pub fn word(value: &DeValue<'_>) -> Parsed<String> {
    match value {
        DeValue::Integer(number) => Ok(number.to_string()),
        DeValue::Float(number) => Ok(number.to_string()),
        _ => text(value),
    }
}

/// A list, or one string.
pub fn texts(value: &DeValue<'_>) -> Parsed<Vec<String>> {
    match value.as_array() {
        Some(items) => items.iter().map(|item| text(item.get_ref())).collect(),
        None => Ok(vec![text(value)?]),
    }
}

pub fn path(value: &DeValue<'_>) -> Parsed<PathBuf> {
    text(value).map(PathBuf::from)
}

pub fn flag(value: &DeValue<'_>) -> Parsed<bool> {
    value.as_bool().ok_or_else(|| Refusal::new("expected true or false, without quotes"))
}

pub fn number<T: TryFrom<u64>>(value: &DeValue<'_>, least: u64, most: u64) -> Parsed<T> {
    let number = match value.as_integer() {
        Some(number) => u64::from_str_radix(number.as_str(), number.radix()).ok(),
        None => value.as_str().and_then(|text| parse_size(text).ok()),
    };
    let number = number.filter(|it| (least..=most).contains(it)).and_then(|it| it.try_into().ok());
    number.ok_or_else(|| Refusal::new(format_args!("expected a number from {least} to {most}")))
}

pub fn choice<T: Copy>(value: &DeValue<'_>, choices: &[(&str, T)]) -> Parsed<T> {
    let typed = word(value)?;
    let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&typed));
    chosen.map(|(_, chosen)| *chosen).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|(name, _)| format!("\"{name}\"")).collect();
        Refusal::new(format_args!("expected one of {}", names.join(", ")))
    })
}

/// Other tools take a bare number for bytes, sectors, KiB or MiB, so here it has to say.
pub fn size(value: &DeValue<'_>) -> Parsed<u64> {
    let typed = word(value)?;
    let (count, unit) = typed.split_at(typed.find(char::is_alphabetic).unwrap_or(typed.len()));
    let bytes = match (parse_size(if unit == "B" { count } else { &typed }), unit) {
        (Ok(count @ 1..), "") => {
            let cause = "it has no unit (B, K, M, G or T)";
            let likely = if count >= 1 << 15 { count } else { count << 20 };
            return Err(Refusal::offering(cause, ExactSize(likely)));
        }
        (Ok(bytes), _) => bytes,
        (Err(_), _) => return Err(misspelt_size(count, unit)),
    };
    match bytes {
        ..=DiskLayout::SIZE_MAX => Ok(bytes),
        _ => Err(Refusal::new(format_args!("the limit is {}", ExactSize(DiskLayout::SIZE_MAX)))),
    }
}

/// For `1.5G`, `64 M` and `64MB`.
fn misspelt_size(count: &str, unit: &str) -> Refusal {
    let cause = "expected a whole number and B, K, M, G or T, which are powers of 1024";
    let letter = unit.chars().next().and_then(|it| "BKMGT".find(it.to_ascii_uppercase()));
    let bytes = count.trim().parse::<f64>().ok().zip(letter);
    match bytes.map(|(count, power)| count * (1u64 << (10 * power)) as f64) {
        Some(bytes) if (1.0..=DiskLayout::SIZE_MAX as f64).contains(&bytes) => {
            let grain = if bytes < f64::from(1 << 20) { 1 } else { 1 << 20 };
            Refusal::offering(cause, ExactSize((bytes as u64).next_multiple_of(grain)))
        }
        _ => Refusal::new(cause),
    }
}

/// A size of at least one sector, and of whole ones.
pub fn sectors(value: &DeValue<'_>, sector_bytes: u64) -> Parsed<u64> {
    let bytes = size(value)?;
    match bytes.max(1).next_multiple_of(sector_bytes) {
        whole if whole == bytes => Ok(bytes),
        _ if bytes == 0 => Err(Refusal::new("it cannot be 0; leave it out to have it chosen")),
        whole => {
            let cause = format_args!("it is no multiple of the sector's {sector_bytes} bytes");
            Err(Refusal::offering(cause, ExactSize(whole)))
        }
    }
}

pub fn free(value: &DeValue<'_>) -> Parsed<Free> {
    match value.as_str().filter(|text| text.ends_with('%')) {
        Some(share) => Free::parse(share).map_err(Refusal::new),
        None => size(value).map(Free::Bytes),
    }
}

pub fn guid(value: &DeValue<'_>) -> Parsed<Guid> {
    // Windows puts braces around them.
    match text(value)?.trim_matches(['{', '}']).parse().map_err(Refusal::new)? {
        Guid(bytes) if bytes == [0; 16] => Err(Refusal::new("all zeros mean that there is none")),
        guid => Ok(guid),
    }
}

/// As blkid or sfdisk spells it. An integer in decimal is refused, since it may have been meant as
/// it looks.
pub fn hexadecimal(value: &DeValue<'_>, digits_max: usize) -> Parsed<Option<u32>> {
    let digits = match value.as_integer() {
        Some(number) if number.radix() == 16 => number.as_str().to_owned(),
        _ => text(value)?,
    };
    let digits = digits.trim_start_matches("0x");
    let is_valid = digits.len() <= digits_max && digits.bytes().all(|it| it.is_ascii_hexdigit());
    Ok(u32::from_str_radix(digits, 16).ok().filter(|_| is_valid))
}

/// Plain names joined by slashes. Empty for the root.
pub fn mount_point(value: &DeValue<'_>) -> Parsed<String> {
    let typed = text(value)?;
    let names: Vec<_> = typed.split(['/', '\\']).filter(|name| !name.is_empty()).collect();
    if names.iter().any(|name| matches!(*name, "." | "..")) {
        return Err(Refusal::new("expected a path without . or .."));
    } else if !typed.starts_with('/') || typed.contains('\\') {
        let cause = "expected a path that starts with /";
        return Err(Refusal::offering(cause, format_args!("/{}", names.join("/"))));
    }
    Ok(names.join("/"))
}
