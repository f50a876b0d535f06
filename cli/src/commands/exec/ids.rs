//! Which users and groups exist in the new user namespace. Root is the caller. The others need
//! subordinate ids, which only the setuid programs newuidmap and newgidmap may hand out.

use std::fs;
use std::io::{self, Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use keelfs_base::{Errno, Error, Result, about};
use nix::sched::{CloneFlags, unshare};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, User, fork, getegid, geteuid};

use crate::process::streams::complain;

/// Every Linux system expects these to work.
const USUAL_IDS: u64 = 65_536;
/// What the kernel takes in one map, less the line for root.
const RANGES_MAX: usize = 339;

/// Proof that this process is in a user namespace that keelfs has made for the program.
#[derive(Clone, Copy)]
pub(super) struct OwnUsers(());

impl OwnUsers {
    /// Its ids are still to be [mapped](map). The `others` are made with it.
    pub fn enter(others: CloneFlags) -> nix::Result<Self> {
        unshare(others | CloneFlags::CLONE_NEWUSER).map(|()| Self(()))
    }

    /// For real root, who keeps every id. Only a process that stays outside may map them.
    #[allow(unsafe_code)]
    pub fn enter_with_same_ids() -> Result<Self> {
        let enter = || {
            let (own, (mut wait, mut go)) = (fs::canonicalize("/proc/self")?, io::pipe()?);
            // SAFETY: the process has one thread.
            let ForkResult::Parent { child } = unsafe { fork() }? else {
                drop(go);
                let mapped = wait.read_exact(&mut [0]).and_then(|()| copy_maps(&own));
                std::process::exit(mapped.map_or_else(|it| Error::from(it).errno() as i32, |()| 0))
            };
            let entered = Self::enter(CloneFlags::CLONE_NEWNS);
            let _ = entered.map(|_| go.write_all(&[0]));
            drop(go);
            match (waitpid(child, None)?, entered?) {
                (WaitStatus::Exited(_, 0), entered) => Ok(entered),
                (WaitStatus::Exited(_, errno), _) => Err(Errno::from_raw(errno).into()),
                _ => Err(Errno::EINTR.into()),
            }
        };
        enter().map_err(|error: Error| error.about("cannot use a user namespace"))
    }
}

/// Maps each of our ids to itself, for the process that has this directory in /proc.
fn copy_maps(process: &Path) -> io::Result<()> {
    ["uid_map", "gid_map"].iter().try_for_each(|name| {
        let ours = fs::read_to_string(Path::new("/proc/self").join(name))?;
        let words = Vec::from_iter(ours.split_whitespace());
        let lines = words.as_chunks().0.iter().map(|[id, _, count]| format!("{id} {id} {count}\n"));
        fs::write(process.join(name), String::from_iter(lines))
    })
}

pub(super) fn map(shim: Pid) -> Result<()> {
    let map = |kind, own| {
        map_one(shim, kind, own)
            .map_err(|error| about("cannot become root of the user namespace", error))
    };
    let (users, groups) = (map('u', geteuid().as_raw())?, map('g', getegid().as_raw())?);
    match users.and_then(|users| Ok(users.min(groups?))) {
        Ok(USUAL_IDS..) => {}
        Ok(count) => complain(format_args!(
            "only owners below {count} work here: there are no more subordinate ids"
        )),
        Err(why) => complain(format_args!("only root works as an owner here: {why}")),
    }
    Ok(())
}

/// Returns how many ids there are, or why there is only root.
fn map_one(shim: Pid, kind: char, own: u32) -> Result<std::result::Result<u64, String>> {
    let file = format!("/proc/{shim}/{kind}id_map");
    if own == 0 && fs::write(&file, format!("0 0 {}", u32::MAX)).is_ok() {
        return Ok(Ok(u32::MAX.into()));
    }
    let outcome = map_subordinates(shim, kind, own);
    if outcome.is_err() {
        if kind == 'g' {
            write(&format!("/proc/{shim}/setgroups"), "deny")?;
        }
        write(&file, &format!("0 {own} 1"))?;
    }
    Ok(outcome)
}

fn write(file: &str, text: &str) -> Result<()> {
    fs::write(file, text).map_err(|error| about(file, error))
}

fn map_subordinates(shim: Pid, kind: char, own: u32) -> std::result::Result<u64, String> {
    let (list, program) = (format!("/etc/sub{kind}id"), format!("new{kind}idmap"));
    let user = User::from_uid(geteuid()).ok().flatten();
    let names =
        [geteuid().to_string(), user.map_or_else(|| geteuid().to_string(), |user| user.name)];
    let ranges = ranges_of(&fs::read_to_string(&list).unwrap_or_default(), &names, own.into());
    if ranges.is_empty() {
        return Err(format!(
            "others need subordinate ids for {} in {list}, and {program}",
            names[1]
        ));
    }
    let (mut command, mut count) = (Command::new(&program), 1);
    command.args([shim.to_string(), "0".into(), own.to_string(), "1".into()]);
    for (first, len) in ranges {
        command.args([count, first, len].map(|number| number.to_string()));
        count += len;
    }
    let output = command.stdin(Stdio::null()).output();
    let output = output.map_err(|error| {
        format!("others need {program} (Debian: uidmap): {}", Error::from(error))
    })?;
    let said = String::from_utf8_lossy(&output.stderr).trim().replace('\n', "; ");
    if output.status.success() {
        Ok(count)
    } else {
        Err(format!("others need {program}, which failed: {said}"))
    }
}

/// The first id and the length of each of a user's ranges. The kernel allows no overlap.
fn ranges_of(list: &str, names: &[String], own: u64) -> Vec<(u64, u64)> {
    let listed = list.lines().filter_map(|line| {
        let mut fields = line.trim().split(':');
        fields.next().filter(|name| names.iter().any(|it| it == name))?;
        let mut number = || fields.next()?.parse::<u32>().ok().map(u64::from);
        Some((number()?, number().filter(|len| *len > 0)?))
    });
    let mut taken = vec![(own, 1)];
    for (first, len) in listed.take(RANGES_MAX) {
        if taken
            .iter()
            .all(|&(other, other_len)| first + len <= other || other + other_len <= first)
        {
            taken.push((first, len));
        }
    }
    taken.split_off(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_found_by_name_and_number_and_never_overlap() {
        let list = "ann:100:50\nbob:200:50\n7:300:50\nann:120:50\nann:7:1\nann:x:1\nann:400:0\n";
        assert_eq!(ranges_of(list, &["7".into(), "ann".into()], 7), [(100, 50), (300, 50)]);
    }
}
