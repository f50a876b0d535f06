//! `-o`. As for mount(8), a later option overrides an earlier one.

use clap::ValueEnum;
use keelfs_base::printable;
use keelfs_fuse_gateway::{AccessTimes, MountConfig, mounting};
use nix::mount::MsFlags;

use super::args::{MountArgs, Owner};
use crate::args::{parse_cache_size, parse_size};
use crate::volumes::MountArg;

/// The word that sets each, and the one that clears it.
const FLAGS: [(MsFlags, &str, &str); 7] = [
    (MsFlags::MS_RDONLY, "ro", "rw"),
    (MsFlags::MS_NOSUID, "nosuid", "suid"),
    (MsFlags::MS_NODEV, "nodev", "dev"),
    (MsFlags::MS_NOEXEC, "noexec", "exec"),
    (MsFlags::MS_NODIRATIME, "nodiratime", "diratime"),
    (MsFlags::MS_SYNCHRONOUS, "sync", "async"),
    (MsFlags::MS_DIRSYNC, "dirsync", "nodirsync"),
];
/// These are for mount(8) itself, or ask for what keelfs does anyway.
const NEEDLESS: [&str; 28] = [
    "",
    "defaults",
    "auto",
    "noauto",
    "user",
    "nouser",
    "users",
    "owner",
    "group",
    "nofail",
    "_netdev",
    "silent",
    "loud",
    "lazytime",
    "nolazytime",
    "iversion",
    "noiversion",
    "nomand",
    "acl",
    "user_xattr",
    "errors=remount-ro",
    "data=ordered",
    "barrier",
    "use_ino",
    "nonempty",
    "auto_unmount",
    "big_writes",
    "no_default_opts",
];
const NEEDLESS_PREFIXES: [&str; 6] = ["x-", "X-", "comment=", "user=", "helper=", "uhelper="];
/// SELinux's, which the kernel takes from any mount.
const FOR_THE_KERNEL: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];

pub(super) struct Settings {
    pub kernel: mounting::Options,
    /// Without what depends on the volume and the kernel.
    pub config: MountConfig,
}

/// Splits at the commas that are not in quotes.
fn split(list: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    list.split(move |character| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    })
}

/// Moves into `args` the options that also have a flag. An error is one of usage.
pub(super) fn apply(args: &mut MountArgs) -> Result<Settings, String> {
    let source = args.image.canonicalize().unwrap_or_else(|_| args.image.clone());
    // An image is untrusted, so its devices and setuid programs get no power over the host.
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV;
    let mut kernel =
        mounting::Options { source: printable(&source).to_string(), flags, words: Vec::new() };
    let (mut access_times, mut writeback) = (AccessTimes::Never, false);
    let (mut checks_permissions, mut fakes_root, mut skips_recovery) = (false, false, false);
    for word in std::mem::take(&mut args.words).iter().flat_map(|list| split(list)) {
        let bad = |why: String| format!("-o {word}: {why}");
        if let Some((flag, sets, _)) = FLAGS.iter().find(|it| word == it.1 || word == it.2) {
            kernel.flags.set(*flag, word == *sets);
            continue;
        }
        match word.split_once('=').map_or((word, None), |(name, value)| (name, Some(value))) {
            ("noatime", None) => access_times = AccessTimes::Never,
            ("atime" | "relatime" | "nostrictatime", None) => access_times = AccessTimes::Relative,
            ("strictatime" | "norelatime", None) => access_times = AccessTimes::Always,
            ("writeback", None) => writeback = true,
            ("nowriteback", None) => writeback = false,
            ("allow_other", None) => args.allow_other = true,
            ("default_permissions", None) => checks_permissions = true,
            ("fakeroot", None) => fakes_root = true,
            ("norecovery" | "noload", None) => skips_recovery = true,
            ("offset", Some(value)) => args.options.offset = Some(parse_size(value).map_err(bad)?),
            ("cache", Some(value)) => {
                args.options.cache = Some(parse_cache_size(value).map_err(bad)?)
            }
            ("partition", Some(value)) => {
                let number = value.parse().ok().filter(|number| *number > 0);
                args.options.partition =
                    Some(number.ok_or_else(|| bad("expected a number from 1".into()))?);
            }
            ("fstab", None) => args.volumes.fstab = true,
            ("mount", Some(value)) => args
                .volumes
                .mounts
                .push(MountArg::parse(value.into()).map_err(|why| bad(why.into()))?),
            ("owner", Some(value)) => {
                args.owner = Some(
                    Owner::from_str(value, false)
                        .map_err(|_| bad("expected root or maker".into()))?,
                );
            }
            ("socket", Some(value)) => args.socket = Some(value.into()),
            ("fsname", Some(value)) => kernel.source = value.into(),
            ("remount", None) => return Err(bad("unmount it, and mount it again".into())),
            (name, Some(_)) if FOR_THE_KERNEL.contains(&name) => kernel.words.push(word.into()),
            _ if NEEDLESS.contains(&word)
                || NEEDLESS_PREFIXES.iter().any(|it| word.starts_with(it)) => {}
            _ if args.is_sloppy => {}
            _ => return Err(bad("keelfs has no such option".into())),
        }
    }
    args.options.read_only |= kernel.flags.contains(MsFlags::MS_RDONLY);
    if args.options.offset.is_some() && args.options.partition.is_some() {
        return Err("an offset and a partition cannot both be given".into());
    }
    if skips_recovery && !args.options.read_only {
        return Err(
            "-o norecovery needs -o ro, with which a journal is replayed only in memory".into()
        );
    }
    kernel.flags |= match access_times {
        AccessTimes::Never => MsFlags::MS_NOATIME,
        AccessTimes::Relative => MsFlags::MS_RELATIME,
        AccessTimes::Always => MsFlags::MS_STRICTATIME,
    };
    let enforces_permissions = (args.allow_other || checks_permissions) && !fakes_root;
    kernel.words.extend(args.allow_other.then(|| "allow_other".into()));
    kernel.words.extend(enforces_permissions.then(|| "default_permissions".into()));
    let config = MountConfig {
        enforces_permissions,
        maker_owns: args.owner.map_or(enforces_permissions, |owner| owner == Owner::Maker),
        is_shared: args.socket.is_some(),
        writeback,
        access_times,
        directory_access_times: !kernel.flags.contains(MsFlags::MS_NODIRATIME),
        syncs_directories: kernel.flags.intersects(MsFlags::MS_DIRSYNC | MsFlags::MS_SYNCHRONOUS),
        ..MountConfig::default()
    };
    Ok(Settings { kernel, config })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Result<(MountArgs, Settings), String> {
        let mut args = MountArgs { words: vec![list.into()], ..MountArgs::default() };
        apply(&mut args).map(|settings| (args, settings))
    }

    #[test]
    fn later_options_win_and_unknown_ones_are_named() {
        let (args, settings) =
            parse("ro,rw,suid,noexec,offset=1M,nofail,x-a=b,context=\"a,b\"").unwrap();
        assert_eq!((args.options.read_only, args.options.offset), (false, Some(1 << 20)));
        assert_eq!(
            settings.kernel.flags,
            MsFlags::MS_NODEV | MsFlags::MS_NOEXEC | MsFlags::MS_NOATIME
        );
        assert_eq!(settings.kernel.words, ["context=\"a,b\""]);
        let config = |list| {
            parse(list).map(|(_, it)| (it.config.enforces_permissions, it.config.maker_owns))
        };
        assert_eq!(config("allow_other"), Ok((true, true)));
        assert_eq!(config("allow_other,fakeroot"), Ok((false, false)));
        assert_eq!(config("owner=maker"), Ok((false, true)));
        let is_writeback = |list| parse(list).unwrap().1.config.writeback;
        assert_eq!(
            ["rw", "writeback", "writeback,nowriteback"].map(is_writeback),
            [false, true, false]
        );
        for bad in ["nonsense", "offset=x", "partition=0", "norecovery", "remount"] {
            assert!(config(bad).unwrap_err().contains(bad), "{bad}");
        }
    }
}
