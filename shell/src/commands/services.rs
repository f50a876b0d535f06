//! Commands that look at the servers, kill them, and show how they recover.

use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::Duration;

use keelfs_base::{BlockNo, Printable};
use keelfs_client::admin::{self, Failpoint, Server, Status, Trace};
use keelfs_client::{Connected, Connection};
use libfs::Session;

use super::shell::job_number;
use crate::arguments::{Arguments, Dashes, parse_as};
use crate::call::{Call, print_table};
use crate::command::{Command, MANY};
use crate::outcome::{About, Outcome, Stop, cause, failed, shown, usage};
use crate::state::Shell;

fn answered<T>(outcome: std::io::Result<T>) -> Outcome<T> {
    outcome.map_err(|error| Stop::Fatal(cause(&error)))
}

pub fn status(session: &impl Connected) -> Outcome<Status> {
    answered(admin::status(session))
}

/// A successor may answer before the supervisor has reported it. Waiting a moment keeps that
/// report from landing on the next prompt.
pub fn await_restarts(session: &Session) {
    const POLLS_MAX: u32 = 100;
    const POLL_INTERVAL: Duration = Duration::from_millis(5);
    let is_starting = |status: Status| status.processes.iter().any(|server| !server.ready);
    let any_is_starting =
        || session.connection().volumes().any(|it| status(it).is_ok_and(is_starting));
    for _ in (0..POLLS_MAX).take_while(|_| any_is_starting()) {
        std::thread::sleep(POLL_INTERVAL);
    }
}

fn titles(titles: &[&str]) -> Vec<String> {
    titles.iter().map(|title| (*title).to_owned()).collect()
}

pub const PS: Command = Command::new("ps", "", ps).about("List the servers.").operands(0, 0);

/// Where a volume was mounted. It is not asked, since its servers may be down.
fn mount_point(root: &Connection, volume: &Connection) -> String {
    root.mounts.get(volume.volume).map_or("/".into(), |it| Printable(&it.point.path).to_string())
}

fn ps(call: &mut Call, _: &Arguments) -> Outcome {
    let session = call.session.clone();
    let root = session.connection();
    let columns = if root.mounts.is_empty() { 4 } else { 5 };
    let mut rows = vec![titles(&["SERVICE", "PID", "RESTARTS", "STATE", "VOLUME"][..columns])];
    let mut failures = Vec::new();
    for volume in root.volumes() {
        let (status, place) = (status(volume)?, mount_point(root, volume));
        rows.extend(status.processes.iter().map(|process| {
            let state = if process.ready { "running" } else { "starting" };
            let [pid, restarts] = [process.pid.into(), process.restarts].map(|it| it.to_string());
            [process.server.to_string(), pid, restarts, state.into(), place.clone()][..columns]
                .to_vec()
        }));
        let place = if root.mounts.is_empty() { String::new() } else { format!(" at {place}") };
        failures.extend(status.failure.map(|why| format!("the volume{place} is read-only: {why}")));
    }
    print_table(call, &"<>><<"[..columns], "  ", &rows)?;
    failures.iter().try_for_each(|failure| call.warn(failure))
}

pub const KILL: Command = Command::new("kill", "SERVICE|%JOB...", kill)
    .about(
        "Send SIGKILL to servers, all at once, and wait for their successors. SERVICE is\n\
         disk-driver, block-server, fs-server, a mount's fuse-gateway, or a PID from ps.\n\
         A name means that server of every volume, and fs-server:/boot that of one.\n\
         %JOB stops a background job.",
    )
    .options(&[("-9", "the signal is SIGKILL with or without this")])
    .operands(1, MANY);

/// The servers that an operand means, each with the place of its volume among the session's.
fn servers(session: &Session, operand: &Path) -> Outcome<Vec<(usize, Server)>> {
    let (root, text) = (session.connection(), shown(operand).to_string());
    let (name, place) = text.split_once(':').map_or((&*text, None), |it| (it.0, Some(it.1)));
    let mut found = Vec::new();
    for (index, volume) in root.volumes().enumerate() {
        if place.is_some_and(|place| Path::new(place) != Path::new(&mount_point(root, volume))) {
            continue;
        }
        let server = match Server::from_name(name) {
            None => status(volume)?
                .processes
                .iter()
                .find(|it| it.pid.to_string() == text)
                .map(|it| it.server),
            named => named,
        };
        found.extend(server.map(|server| (index, server)));
    }
    match (&found[..], Server::from_name(name)) {
        ([], Some(_)) => failed(operand, "no volume is mounted there"),
        ([], None) => {
            failed(operand, "no such service; they are disk-driver, block-server and fs-server")
        }
        _ => Ok(found),
    }
}

fn kill(call: &mut Call, arguments: &Arguments) -> Outcome {
    let mut victims = Vec::new();
    call.each(&arguments.operands, |call, operand| match job_number(operand) {
        Some(job) if call.shell.jobs.kill(job) => Ok(()),
        Some(_) => failed(operand, "no such job is running"),
        None => servers(&call.session, operand).map(|servers| victims.extend(servers)),
    })?;
    for (index, volume) in call.session.connection().volumes().enumerate() {
        let own =
            Vec::from_iter(Server::ALL.into_iter().filter(|it| victims.contains(&(index, *it))));
        if !own.is_empty() {
            answered(admin::kill(volume, &own))?;
        }
    }
    Ok(())
}

pub const SYNC: Command = Command::new("sync", "[FILE]...", sync)
    .about("Make every change to the image durable, or every change to the given files.");

fn sync(call: &mut Call, arguments: &Arguments) -> Outcome {
    if arguments.operands.is_empty() {
        return call.session.sync().about("the image");
    }
    call.each(&arguments.operands, |call, path| match call.session.host_path(path) {
        Some(_) => call.session.open(path).and_then(|file| file.sync_all()).about(path),
        None => call.session.metadata(path).and_then(|_| call.session.sync()).about(path),
    })
}

pub const STATS: Command = Command::new("stats", "", stats)
    .about("Show what the disk, the journal and the cache have done since the start.")
    .operands(0, 0);

fn stats(call: &mut Call, _: &Arguments) -> Outcome {
    let mut counters = status(&call.session)?.counters;
    for volume in call.session.connection().volumes().skip(1) {
        counters.iter_mut().zip(status(volume)?.counters).for_each(|(sum, it)| sum.1 += it.1);
    }
    let rows = counters.into_iter().map(|(counter, value)| vec![counter.into(), value.to_string()]);
    print_table(call, "<>", "  ", &rows.collect::<Vec<_>>())
}

pub const JOURNAL: Command = Command::new("journal", "", journal)
    .about("List the transactions that are committed but not yet written home, and their blocks.")
    .operands(0, 0);

/// Such as `0-2 17`.
fn ranges(blocks: &[BlockNo]) -> String {
    let runs = blocks.chunk_by(|left, right| left.0 + 1 == right.0).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        single => single.iter().map(BlockNo::to_string).collect(),
    });
    runs.collect::<Vec<_>>().join(" ")
}

fn journal(call: &mut Call, _: &Arguments) -> Outcome {
    let listing = admin::journal(&call.session).about("cannot list the journal")?;
    if listing.capacity_blocks == 0 {
        return writeln!(call, "this volume has no journal");
    }
    writeln!(call, "{} of {} journal blocks in use", listing.used_blocks, listing.capacity_blocks)?;
    if listing.omitted > 0 {
        writeln!(call, "older transactions not shown: {}", listing.omitted)?;
    }
    for transaction in &listing.transactions {
        writeln!(
            call,
            "transaction {} at journal block {}",
            transaction.sequence, transaction.position
        )?;
        for (verb, blocks) in [("logs", &transaction.blocks), ("revokes", &transaction.revoked)] {
            if !blocks.is_empty() {
                writeln!(call, "  {verb} {}: {}", blocks.len(), ranges(blocks))?;
            }
        }
    }
    Ok(())
}

pub const CRASH: Command = Command::new("crash", "", crash)
    .about(
        "Lose all memory and every write that was not flushed, as a power cut does, then boot\n\
         from the disk. Open files are lost.",
    )
    .options(&[("-f, --force", "allow it on an image that is no scratch image")])
    .operands(0, 0);

fn crash(call: &mut Call, arguments: &Arguments) -> Outcome {
    for volume in call.session.connection().volumes() {
        answered(admin::crash(volume, arguments.has("-f")))?;
    }
    call.shell.crashes.fetch_add(1, Ordering::Relaxed);
    Ok(())
}

pub const FAILPOINT: Command = Command::new("failpoint", "[NAME [TIMES]]", failpoint)
    .about(
        "List the failpoints, or arm one: its server dies there the next TIMES (1) that it\n\
         arrives. 0 disarms it.",
    )
    .operands(0, 2);

fn failpoint(call: &mut Call, arguments: &Arguments) -> Outcome {
    if let [name, times @ ..] = &arguments.operands[..] {
        let Some(point) = name.to_str().and_then(Failpoint::from_name) else {
            return usage(format!(
                "no failpoint '{}'; without operands it lists them",
                shown(name)
            ));
        };
        let times =
            times.first().map_or(Ok(1), |it| parse_as(it, "number", |text| text.parse().ok()))?;
        return answered(admin::arm(&call.session, point, times));
    }
    let mut rows = vec![titles(&["NAME", "SERVICE", "ARMED", "DIES WHEN"])];
    rows.extend(status(&call.session)?.failpoints.into_iter().map(|(point, times)| {
        vec![
            point.name().into(),
            point.service().name().into(),
            times.to_string(),
            point.description().into(),
        ]
    }));
    print_table(call, "<<><", "  ", &rows)
}

pub const TRACE: Command = Command::new("trace", "PIPELINE", trace)
    .about("Run a pipeline, then print the messages that the servers received meanwhile.")
    .dashes(Dashes::BeforeOperands)
    .operands(1, MANY);

fn trace(call: &mut Call, arguments: &Arguments) -> Outcome {
    call.status = traced(call.shell, |shell| shell.run_wrapped(&arguments.operands))?;
    Ok(())
}

pub fn traced(shell: &mut Shell, work: impl FnOnce(&mut Shell) -> Outcome<u8>) -> Outcome<u8> {
    answered(admin::start_trace(&shell.session))?;
    let outcome = work(shell);
    let stopped = answered(admin::stop_trace(&shell.session));
    let status = outcome?;
    let Trace { lines, omitted } = stopped?;
    let mut call = TRACE.call(shell)?;
    call.status = status;
    let more = (omitted > 0).then(|| format!("messages not shown: {omitted}"));
    let printed = lines.iter().chain(&more).try_for_each(|line| writeln!(call, "{line}"));
    call.finish(printed)
}
