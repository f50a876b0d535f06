//! Commands that look at the servers, kill them, and show how they recover.

use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::Duration;

use libfs::Session;
use libfs::raw::wire::admin::{Reply, Request, Status};
use libfs::raw::wire::block::BlockNo;
use libfs::raw::wire::{Failpoint, Service};

use super::shell::job_number;
use super::{Command, MANY, print_table, run_wrapped};
use crate::Shell;
use crate::arguments::{Arguments, Dashes, parse_as};
use crate::call::Call;
use crate::outcome::{About, Outcome, Stop, cause, failed, shown, usage};

fn ask(session: &Session, request: &Request) -> Outcome<Reply> {
    libfs::raw::admin(session, request).map_err(|error| Stop::Fatal(cause(&error)))
}

fn unexpected_reply<T>() -> Outcome<T> {
    Err(Stop::Fatal("the supervisor answered another question".into()))
}

pub fn status(session: &Session) -> Outcome<Status> {
    match ask(session, &Request::Status)? {
        Reply::Status(status) => Ok(status),
        _ => unexpected_reply(),
    }
}

/// A successor may answer before the supervisor has reported it. Waiting a moment keeps that
/// report from landing on the next prompt.
pub fn await_restarts(session: &Session) {
    const POLLS_MAX: u32 = 100;
    const POLL_INTERVAL: Duration = Duration::from_millis(5);
    let is_starting = |status: Status| status.services.iter().any(|server| !server.ready);
    for _ in (0..POLLS_MAX).take_while(|_| status(session).is_ok_and(is_starting)) {
        std::thread::sleep(POLL_INTERVAL);
    }
}

fn titles(titles: &[&str]) -> Vec<String> {
    titles.iter().map(|title| (*title).to_owned()).collect()
}

pub const PS: Command = Command::new("ps", "", ps).about("List the servers.").operands(0, 0);

fn ps(call: &mut Call, _: &Arguments) -> Outcome {
    let status = status(&call.session)?;
    let mut rows = vec![titles(&["SERVICE", "PID", "RESTARTS", "STATE"])];
    rows.extend(status.services.iter().map(|server| {
        let state = if server.ready { "running" } else { "starting" };
        vec![
            server.service.to_string(),
            server.pid.to_string(),
            server.restarts.to_string(),
            state.into(),
        ]
    }));
    print_table(call, "<>><", "  ", &rows)?;
    status.failure.map_or(Ok(()), |why| call.warn(format_args!("the volume is read-only: {why}")))
}

pub const KILL: Command = Command::new("kill", "SERVICE|%JOB...", kill)
    .about(
        "Send SIGKILL to servers, all at once, and wait for their successors. SERVICE is\n\
         disk-driver, block-server, fs-server, or a PID from ps. %JOB stops a background job.",
    )
    .options(&[("-9", "the signal is SIGKILL with or without this")])
    .operands(1, MANY);

fn service(session: &Session, operand: &Path) -> Outcome<Service> {
    let text = shown(operand).to_string();
    if let Some(service) = Service::from_name(&text) {
        return Ok(service);
    }
    match status(session)?.services.iter().find(|server| server.pid.to_string() == text) {
        Some(server) => Ok(server.service),
        None => {
            failed(operand, "no such service; they are disk-driver, block-server and fs-server")
        }
    }
}

fn kill(call: &mut Call, arguments: &Arguments) -> Outcome {
    let mut victims = Vec::new();
    call.each(&arguments.operands, |call, operand| match job_number(operand) {
        Some(job) if call.shell.jobs.kill(job) => Ok(()),
        Some(_) => failed(operand, "no such job is running"),
        None => service(&call.session, operand).map(|service| victims.push(service)),
    })?;
    let victims: Vec<_> = Service::ALL.into_iter().filter(|it| victims.contains(it)).collect();
    if victims.is_empty() { Ok(()) } else { ask(&call.session, &Request::Kill(victims)).map(drop) }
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
    let counters = status(&call.session)?.counters.into_iter();
    let rows = counters.map(|(counter, value)| vec![counter.name().into(), value.to_string()]);
    print_table(call, "<>", "  ", &rows.collect::<Vec<_>>())
}

pub const JOURNAL: Command = Command::new("journal", "", journal)
    .about("List the transactions that are committed but not yet written home, and their blocks.")
    .operands(0, 0);

/// Such as `0-2 17`.
fn ranges(blocks: &[BlockNo]) -> String {
    let runs = blocks.chunk_by(|left, right| *left + 1 == *right).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        single => single.iter().map(BlockNo::to_string).collect(),
    });
    runs.collect::<Vec<_>>().join(" ")
}

fn journal(call: &mut Call, _: &Arguments) -> Outcome {
    let listing = libfs::raw::list_journal(&call.session).about("cannot list the journal")?;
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
    ask(&call.session, &Request::Crash { force: arguments.has("-f") })?;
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
        return ask(&call.session, &Request::Arm { point, times }).map(drop);
    }
    let mut rows = vec![titles(&["NAME", "SERVICE", "ARMED", "DIES WHEN"])];
    rows.extend(status(&call.session)?.failpoints.into_iter().map(|(point, times)| {
        vec![
            point.name().into(),
            point.service().to_string(),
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
    call.status = traced(call.shell, |shell| run_wrapped(shell, &arguments.operands))?;
    Ok(())
}

pub fn traced(shell: &mut Shell, work: impl FnOnce(&mut Shell) -> Outcome<u8>) -> Outcome<u8> {
    ask(&shell.session, &Request::StartTrace)?;
    let outcome = work(shell);
    let stopped = ask(&shell.session, &Request::StopTrace);
    let status = outcome?;
    let Reply::Trace { lines, omitted } = stopped? else { return unexpected_reply() };
    let mut call = Call::new(shell, &TRACE)?;
    call.status = status;
    let more = (omitted > 0).then(|| format!("messages not shown: {omitted}"));
    let printed = lines.iter().chain(&more).try_for_each(|line| writeln!(call, "{line}"));
    call.finish(printed)
}
