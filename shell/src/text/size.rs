//! Sizes as people write and read them.

const UNITS: &str = "KMGTPE";

/// Digits and a suffix: `K` or `KiB` is 1024, `KB` is 1000, and so on up to `E`; `b` is 512.
pub fn parse(text: &str) -> Option<u64> {
    let suffix = text.trim_start_matches(|character: char| character.is_ascii_digit());
    let number: u64 = text[..text.len() - suffix.len()].parse().ok()?;
    let mut letters = suffix.chars();
    let factor = match letters.next() {
        None => 1,
        Some('b') if suffix.len() == 1 => 512,
        Some(unit) => {
            let base: u64 = match letters.as_str() {
                "" | "iB" => 1024,
                "B" => 1000,
                _ => return None,
            };
            base.pow(UNITS.find(unit.to_ascii_uppercase())? as u32 + 1)
        }
    };
    number.checked_mul(factor)
}

/// As `ls -h` shows it: rounded up, with one decimal below 10.
pub fn human(bytes: u64) -> String {
    let (bytes, mut scale) = (u128::from(bytes), 1);
    for unit in UNITS.chars().filter(|_| bytes >= 1024) {
        scale *= 1024;
        match ((bytes * 10).div_ceil(scale), bytes.div_ceil(scale)) {
            (tenths @ ..100, _) => return format!("{}.{}{unit}", tenths / 10, tenths % 10),
            (_, whole @ ..1024) => return format!("{whole}{unit}"),
            _ => {}
        }
    }
    bytes.to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_suffixes() {
        let sizes = ["7", "2b", "1k", "1KB", "3MiB"].map(parse);
        assert_eq!(sizes, [7, 1024, 1024, 1000, 3 << 20].map(Some));
        assert_eq!(["", "K", "-1", "1.5G", "1X", "16E", "1é"].map(parse), [None; 7]);
    }

    #[test]
    fn rounds_up() {
        let texts = [0, 1023, 1024, 1025, 10_239, 10_241, (1 << 20) - 1, u64::MAX].map(human);
        assert_eq!(texts, ["0", "1023", "1.0K", "1.1K", "10K", "11K", "1.0M", "16E"]);
    }
}
