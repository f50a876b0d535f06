//! `keelfs status` and `keelfs stop`. The JSON's fields are a contract: add to them, but never change one.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use keelfs_base::{Errno, Result, about, printable, socket};
use keelfs_supervisor::stopped;
use keelfs_wire::admin::{GATEWAY_NAME, GatewayStatus, Reply, Request, ServiceStatus, Status};
use serde_json::{Map, Value, json};

use crate::process::streams::print;

#[derive(Args)]
#[command(after_help = "Example:\n  keelfs status --socket /tmp/disk.sock --json")]
pub(crate) struct StatusArgs {
    #[command(flatten)]
    pub services: SocketArg,
    /// Print JSON, with the counters too
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub(crate) struct SocketArg {
    /// Where the services listen
    #[arg(long, value_name = "PATH")]
    pub socket: PathBuf,
}

pub(super) fn status(args: StatusArgs) -> Result<ExitCode> {
    let Reply::Status(status) = ask(&args.services, &Request::Status)? else {
        return Err(Errno::EPROTO.into());
    };
    print(if args.json { format!("{:#}", to_json(&status)) } else { to_table(&status) })?;
    Ok(ExitCode::SUCCESS)
}

pub(super) fn stop(services: SocketArg) -> Result<ExitCode> {
    ask(&services, &Request::Stop).map(|_| ExitCode::SUCCESS)
}

/// Asks the supervisor, without becoming a client of fs-server.
fn ask(SocketArg { socket: path }: &SocketArg, request: &Request) -> Result<Reply> {
    let supervisor = UnixStream::connect(path).map_err(|error| {
        about(format_args!("cannot reach the services at {}", printable(path)), error)
    })?;
    // A refusal may have been sent, and the socket closed, before this.
    let _ = socket::send(&supervisor, request, &[]);
    socket::receive::<Result<Reply>>(&supervisor).map_err(|_| stopped())?.0
}

fn to_json(status: &Status) -> Value {
    let services = status.services.iter().map(|service| {
        json!({
            "name": service.service.name(),
            "pid": service.pid,
            "restarts": service.restarts,
            "ready": service.ready,
            "seccomp": service.seccomp,
            "landlock": service.landlock,
        })
    });
    let counters = status.counters.iter().map(|(it, count)| (it.name().to_owned(), json!(count)));
    let mut all = json!({
        "image": status.image,
        "supervisor_pid": status.supervisor_pid,
        "clients": status.clients,
        "failure": status.failure,
        "services": services.collect::<Vec<_>>(),
        "counters": counters.collect::<Map<_, _>>(),
    });
    if let Some(GatewayStatus { pid, restarts, ready }) = status.gateway {
        all["gateway"] = json!({ "pid": pid, "restarts": restarts, "ready": ready });
    }
    all
}

fn to_table(status: &Status) -> String {
    let Status { image, supervisor_pid, clients, .. } = status;
    let mut lines = vec![
        format!("image: {image}\nsupervisor: {supervisor_pid}\nclients: {clients}"),
        format!("{:<12} {:>8} {:>8}  {:<8}  CONFINED BY", "SERVICE", "PID", "RESTARTS", "STATE"),
    ];
    let servers = status.services.iter().map(
        |&ServiceStatus { service, pid, restarts, ready, seccomp, landlock }| {
            (service.name(), pid, restarts, ready, (seccomp, landlock))
        },
    );
    let gateway =
        status.gateway.map(|it| (GATEWAY_NAME, it.pid, it.restarts, it.ready, (false, false)));
    for (service, pid, restarts, ready, confinement) in servers.chain(gateway) {
        let state = if ready { "running" } else { "starting" };
        let confinement = match confinement {
            (true, true) => "seccomp, Landlock",
            (true, false) => "seccomp",
            (false, true) => "Landlock",
            (false, false) => "nothing",
        };
        lines.push(format!("{service:<12} {pid:>8} {restarts:>8}  {state:<8}  {confinement}"));
    }
    lines.extend(status.failure.iter().map(|failure| format!("turned read-only: {failure}")));
    lines.join("\n")
}
