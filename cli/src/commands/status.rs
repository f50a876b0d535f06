//! `keelfs status` and `keelfs stop`. The JSON's fields are a contract: add to them, but never change one.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use keelfs_base::{Errno, Printable, Result, about, printable, socket};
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

/// One volume of several.
struct Volume {
    partition: Option<u32>,
    directory: String,
    status: Status,
}

pub(super) fn status(args: StatusArgs) -> Result<ExitCode> {
    let supervisor = connect(&args.services)?;
    let root = status_of(&supervisor)?;
    let volumes = volumes(&supervisor, &root)?;
    if args.json {
        let mut all = to_json(&root);
        if !volumes.is_empty() {
            all["failure"] = json!(volumes.iter().find_map(|it| it.status.failure.as_ref()));
            all["volumes"] = volumes.iter().map(volume_to_json).collect();
        }
        print(format!("{all:#}"))?;
    } else {
        let Status { image, supervisor_pid, clients, .. } = &root;
        let mut parts =
            vec![format!("image: {image}\nsupervisor: {supervisor_pid}\nclients: {clients}")];
        parts.extend(volumes.is_empty().then(|| to_table(&root)));
        parts.extend(volumes.iter().map(|Volume { partition, directory, status }| {
            let partition = partition.map_or(String::new(), |it| format!(", partition {it}"));
            format!("\nvolume: {directory}{partition}\n{}", to_table(status))
        }));
        print(parts.join("\n"))?;
    }
    Ok(ExitCode::SUCCESS)
}

pub(super) fn stop(services: SocketArg) -> Result<ExitCode> {
    ask(&connect(&services)?, &Request::Stop).map(|_| ExitCode::SUCCESS)
}

fn connect(SocketArg { socket: path }: &SocketArg) -> Result<UnixStream> {
    UnixStream::connect(path).map_err(|error| {
        about(format_args!("cannot reach the services at {}", printable(path)), error)
    })
}

/// Asks the supervisor, without becoming a client of fs-server.
fn ask(supervisor: &UnixStream, request: &Request) -> Result<(Reply, Vec<OwnedFd>)> {
    // A refusal may have been sent, and the socket closed, before this.
    let _ = socket::send(supervisor, request, &[]);
    let (reply, descriptors) =
        socket::receive::<Result<Reply>>(supervisor).map_err(|_| stopped())?;
    Ok((reply?, descriptors))
}

fn status_of(supervisor: &UnixStream) -> Result<Status> {
    match ask(supervisor, &Request::Status)?.0 {
        Reply::Status(status) => Ok(status),
        _ => Err(Errno::EPROTO.into()),
    }
}

/// Empty if the root is alone. A supervisor that is older than the question hangs up.
fn volumes(supervisor: &UnixStream, root: &Status) -> Result<Vec<Volume>> {
    let table = match ask(supervisor, &Request::Mounts) {
        Ok((Reply::Mounts(table), _)) if !table.is_empty() => table,
        _ => return Ok(Vec::new()),
    };
    let mut volumes = vec![Volume {
        partition: table.root_partition,
        directory: "/".into(),
        status: root.clone(),
    }];
    for (volume, mount) in table.iter() {
        let socket = ask(supervisor, &Request::Connect(volume))?.1.pop().ok_or(Errno::EMFILE)?;
        volumes.push(Volume {
            partition: Some(mount.partition),
            directory: Printable(&mount.point.path).to_string(),
            status: status_of(&socket.into())?,
        });
    }
    Ok(volumes)
}

fn volume_to_json(Volume { partition, directory, status }: &Volume) -> Value {
    let mut all = to_json(status);
    (all["partition"], all["directory"]) = (json!(partition), json!(directory));
    all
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
    let mut lines = vec![format!(
        "{:<12} {:>8} {:>8}  {:<8}  CONFINED BY",
        "SERVICE", "PID", "RESTARTS", "STATE"
    )];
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
