//! `put`, `get`, `import` and `export`: the command lines of the transfer engine.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use libfs::Session;
use libfs::raw::wire::Errno;
use libfs::raw::wire::file::Node;

use super::{Command, MANY};
use crate::arguments::{Arguments, OptionRow};
use crate::call::Call;
use crate::files::{self, HOST_PREFIX};
use crate::outcome::{About, Outcome, Stop, failed, status, usage};
use crate::transfer::{Compression, Error, Totals, Transfer};

const ROOT_OWNED: OptionRow = ("--root-owned", "make root the owner and group of everything");

/// An operand that is the host's with or without `host:`, as libfs must be told it. After
/// `cd host:DIR`, a relative one starts there.
fn on_host(session: &Session, path: &Path) -> PathBuf {
    match session.host_path(path) {
        Some(_) => path.into(),
        None => files::path(&[HOST_PREFIX, files::bytes(path)].concat()).into(),
    }
}

fn in_image<'a>(call: &Call, path: &'a Path) -> Outcome<&'a [u8]> {
    match call.session.host_path(path) {
        Some(_) => failed(path, "is on the host, and must be in the image"),
        None => Ok(files::bytes(path)),
    }
}

fn transfer(
    call: &mut Call,
    root_owned: bool,
    work: impl FnOnce(Transfer) -> Result<Totals, Error>,
) -> Outcome {
    let session = call.session.clone();
    let mut channel = libfs::raw::channel(&session).about("cannot reach the services")?;
    let cwd = match session.host_path(".") {
        Some(_) => Node::Root,
        None => Node::Inode(libfs::raw::current_dir_ino(&session).about(".")?),
    };
    let interrupter = session.interrupter();
    let errors = session.descriptor(libfs::Fd::STDERR);
    let result = work(Transfer {
        channel: &mut channel,
        cwd,
        caller: libfs::raw::credentials(&session),
        root_owned,
        progress: !call.shell.state.in_background && errors.is_ok_and(|it| it.is_terminal()),
        interrupted: &|| interrupter.is_interrupted(),
        report: &mut |line| drop(call.warn(line)),
    });
    call.shell.check_interrupt()?;
    match result {
        Ok(_) => {}
        Err(Error::Incomplete { .. }) => call.status = status::FAILURE,
        Err(Error::Stopped { fault, .. }) if fault.errno() == Errno::EPIPE => {
            return Err(Stop::BrokenPipe);
        }
        Err(error) => return Err(Stop::Failed(error.to_string())),
    }
    Ok(())
}

/// Copies each source to `target`, in the direction that their sides give.
fn copy_each(call: &mut Call, sources: &[PathBuf], target: &Path, root_owned: bool) -> Outcome {
    if sources.len() > 1 && !call.session.metadata(target).about(target)?.is_dir() {
        return failed(target, "not a directory");
    }
    call.each(&Vec::from_iter(sources), |call, source| {
        match (call.session.host_path(source), call.session.host_path(target)) {
            (Some(from), None) => {
                transfer(call, root_owned, |engine| engine.put(&from, files::bytes(target)))
            }
            (None, Some(to)) => {
                transfer(call, false, |engine| engine.get(files::bytes(source), &to))
            }
            _ => {
                let argv = [Path::new("cp"), Path::new("-a"), Path::new("--"), source, target];
                call.status |= super::run_wrapped(call.shell, &argv)?;
                Ok(())
            }
        }
    })
}

pub const PUT: Command = Command::new("put", "HOST_PATH... PATH", put)
    .about("Copy files or trees from the host into the image, as cp -a does.")
    .options(&[ROOT_OWNED])
    .operands(2, MANY);

fn put(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (sources, target) = arguments.operands.split_at(arguments.operands.len() - 1);
    let root_owned = arguments.has("--root-owned");
    if root_owned {
        in_image(call, target[0])?;
    }
    let sources: Vec<_> = sources.iter().map(|source| on_host(&call.session, source)).collect();
    copy_each(call, &sources, target[0], root_owned)
}

pub const GET: Command = Command::new("get", "PATH... HOST_PATH", get)
    .about("Copy files or trees from the image to the host, as cp -a does.")
    .operands(2, MANY);

fn get(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (sources, target) = arguments.operands.split_at(arguments.operands.len() - 1);
    let sources: Vec<_> = sources.iter().map(PathBuf::from).collect();
    copy_each(call, &sources, &on_host(&call.session, target[0]), false)
}

pub const IMPORT: Command = Command::new("import", "TAR DIRECTORY", import)
    .about(
        "Unpack a tar archive (plain, gzip or zstd). TAR is a host path, or - for standard input.",
    )
    .options(&[ROOT_OWNED])
    .operands(2, 2);

fn import(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (name, directory) = (arguments.operands[0], in_image(call, arguments.operands[1])?);
    let mut archive = match name.as_os_str() == "-" {
        true => call.input()?,
        false => call.session.open(on_host(&call.session, name)).about(name)?,
    };
    if archive.is_terminal() {
        return usage("refusing to read an archive from a terminal");
    }
    let archive: &mut dyn Read = &mut archive;
    transfer(call, arguments.has("--root-owned"), |engine| engine.import(archive, directory))
}

pub const EXPORT: Command = Command::new("export", "DIRECTORY TAR", export)
    .about(
        "Pack a directory into a tar archive. TAR is a host path, or - for standard output.\n\
         A name that ends with .gz, .tgz or .zst is compressed.",
    )
    .options(&[ROOT_OWNED, ("-z, --gzip", "compress with gzip"), ("--zstd", "compress with zstd")])
    .operands(2, 2);

fn export(call: &mut Call, arguments: &Arguments) -> Outcome {
    let (source, name) = (arguments.operands[0], arguments.operands[1]);
    let directory = in_image(call, source)?;
    // A slip in the first operand must not cost an existing archive.
    call.session.read_dir(source).about(source)?;
    let compression = match arguments.last_of(&["-z", "--zstd"]) {
        Some("-z") => Compression::Gzip,
        Some(_) => Compression::Zstd,
        None => Compression::for_name(name),
    };
    let is_output = name.as_os_str() == "-";
    let file = match is_output {
        true => call.output.clone(),
        false => call.session.create(on_host(&call.session, name)).about(name)?,
    };
    if file.is_terminal() {
        return usage("refusing to write an archive to a terminal");
    }
    let archive: &mut dyn Write = &mut &file;
    transfer(call, arguments.has("--root-owned"), |engine| {
        engine.export(directory, archive, compression)
    })?;
    if !is_output && file.metadata().about(name)?.is_file() {
        file.sync_all().about(name)
    } else {
        Ok(())
    }
}
